-- Times are Unix milliseconds.

-- One row for each channel, kept for ever so that numbering never starts again. The head is the
-- channel's last event, or else its floor, which spares a commit one page for each channel.
create table channels (
    name       text primary key,
    floor      integer not null default 0,  -- events up to here are gone
    floor_mark text,
    oldest_at  integer                      -- when the first retained event was stored
) without rowid, strict;
create index channels_oldest on channels (oldest_at) where oldest_at is not null;

-- A row with no type is an event whose content is gone and whose id is still remembered.
create table events (
    row         integer primary key,
    channel     text not null,
    seq         integer not null,
    id          text not null,
    mark        text not null,
    created_at  integer not null,
    fingerprint integer not null,
    deadline    integer not null,
    type        text,
    entity_id   text,
    payload     text
) strict;
create unique index events_id on events (id, channel);  -- ids tend to rise, so inserts touch few pages
create index events_emptied on events (created_at) where type is null;

-- The row of each retained event. The gateway writes it behind the commits, so the newest are missing.
create table places (
    channel text not null,
    seq     integer not null,
    row     integer not null,
    primary key (channel, seq)
) without rowid, strict;

-- `places` lacks no retained event whose row is below this.
create table filed (below integer not null) strict;
insert into filed values (1);

create table producers (
    name       text primary key,
    epoch      integer not null,
    seq        integer not null,
    checkpoint text
) strict;

-- The results of each producer's last five batches.
create table producer_batches (
    name    text not null,
    seq     integer not null,
    results text not null,
    primary key (name, seq)
) strict;

create table dead_letters (
    id         integer primary key autoincrement,
    source     text not null,
    source_key text not null,
    reason     text not null,
    created_at integer not null,
    original   blob not null,
    unique (source, source_key)
) strict;

-- It holds a copy of the event until it is finished, since the log may drop the event first.
create table deadlines (
    channel    text not null,
    seq        integer not null,
    state      text not null default 'pending',
    due_at     integer,  -- the deadline, then the next attempt; null when finished
    attempts   integer not null default 0,
    expired_at integer not null,
    created_at integer not null,
    mark       text not null,
    id         text not null,
    type       text,
    entity_id  text,
    payload    text,
    primary key (channel, seq)
) strict;
create index deadlines_due on deadlines (due_at) where due_at is not null;
create index deadlines_age on deadlines (created_at);

create table snapshots (
    channel text primary key,
    seq     integer not null,
    mark    text,
    payload text not null
) strict;

create table read_state (
    channel text not null,
    subject text not null,
    version integer not null,
    spans   text not null,
    primary key (channel, subject)
) strict;

create table revocations (
    subject    text primary key,
    revoked_at integer not null
) strict;
