-- Times are Unix milliseconds. Keys use the "C" collation, which compares bytes.

-- One row for each channel, kept for ever so that numbering never starts again.
create table seqgate.channels (
    name       text collate "C" primary key,
    head       bigint not null,
    mark       text,
    prev_mark  text,                       -- the head's mark before the last commit
    floor      bigint not null default 0,  -- events up to here are gone
    floor_mark text,
    oldest_at  bigint                      -- when the first retained event was stored
) with (fillfactor = 50);
create index channels_oldest on seqgate.channels (oldest_at) where oldest_at is not null;

-- A row with no type is an event whose content is gone and whose id is still remembered.
create table seqgate.events (
    seq         bigint not null,
    created_at  bigint not null,
    fingerprint bigint not null,
    deadline    boolean not null,
    channel     text collate "C" not null,
    id          text collate "C" not null,
    mark        text not null,
    type        text,
    entity_id   text,
    payload     text,
    primary key (channel, seq),
    unique (id, channel)  -- ids tend to rise, so this order keeps inserts on few pages
) with (autovacuum_vacuum_scale_factor = 0.05);
create index events_emptied on seqgate.events (created_at) where type is null;

-- What each commit moved, and what nodes tell each other. Read by snapshot, kept for a minute.
create table seqgate.feed (
    xid        xid8 not null default pg_current_xact_id(),
    created_at timestamptz not null default clock_timestamp(),
    channels   text[],
    heads      bigint[],
    mark       text,
    notice     text
) with (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000, vacuum_truncate = false);
create index feed_xid on seqgate.feed (xid);
-- With no identity, a publication `for all tables` would make every delete fail.
alter table seqgate.feed replica identity full;

create table seqgate.producers (
    name       text collate "C" primary key,
    epoch      bigint not null,
    seq        bigint not null,
    checkpoint text
);

-- The results of each producer's last five batches.
create table seqgate.producer_batches (
    name    text collate "C" not null,
    seq     bigint not null,
    results text not null,
    primary key (name, seq)
);

create table seqgate.dead_letters (
    id         bigint generated always as identity primary key,
    source     text not null,
    source_key text not null,
    reason     text not null,
    original   bytea not null,
    created_at bigint not null,
    unique (source, source_key)
);

-- It holds a copy of the event until it is finished, since the log may drop the event first.
create table seqgate.deadlines (
    channel    text collate "C" not null,
    seq        bigint not null,
    state      text not null default 'pending',
    due_at     bigint,  -- the deadline, then the next attempt; null when finished
    attempts   integer not null default 0,
    expired_at bigint not null,
    created_at bigint not null,
    mark       text not null,
    id         text not null,
    type       text,
    entity_id  text,
    payload    text,
    primary key (channel, seq)
);
create index deadlines_due on seqgate.deadlines (due_at) where due_at is not null;
create index deadlines_age on seqgate.deadlines (created_at);

create table seqgate.snapshots (
    channel text collate "C" primary key,
    seq     bigint not null,
    mark    text,
    payload text not null
);

create table seqgate.read_state (
    channel text collate "C" not null,
    subject text collate "C" not null,
    version bigint not null,
    spans   text not null,
    primary key (channel, subject)
);

create table seqgate.revocations (
    subject    text collate "C" primary key,
    revoked_at bigint not null
);
