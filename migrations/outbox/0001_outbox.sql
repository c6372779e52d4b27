-- The seqgate outbox. Safe to run again. The app's role then needs:
--   grant usage on schema seqgate to app;
--   grant insert on seqgate.outbox to app;

create schema if not exists seqgate;

-- Rows live for milliseconds, so vacuum runs by count, at full speed, and never takes the
-- exclusive lock that truncating the file needs.
create table if not exists seqgate.outbox (
    position   bigint generated always as identity primary key,
    channel    text not null,
    type       text not null,
    payload    text default 'null',
    id         text default gen_random_uuid()::text,
    entity_id  text,
    ack_within double precision,
    created_at timestamptz not null default clock_timestamp()
) with (
    autovacuum_vacuum_scale_factor = 0,
    autovacuum_vacuum_threshold = 1000,
    autovacuum_vacuum_cost_delay = 0,
    vacuum_truncate = false
);

-- ORMs send an explicit null for a column that was not set.
create or replace function seqgate.fill_outbox_id() returns trigger language plpgsql as $$
begin
    new.id := gen_random_uuid()::text;
    return new;
end $$;

create or replace trigger fill_id before insert on seqgate.outbox
    for each row when (new.id is null) execute function seqgate.fill_outbox_id();

create or replace function seqgate.check_name(field text, value text, padding_allowed boolean)
returns void language plpgsql stable as $$
declare
    broken text := case
        when value is null or value = '' then 'must not be empty'
        when octet_length(value) > 255 then 'must be at most 255 bytes long'
        -- U+0080 to U+009F are matched by their UTF-8 bytes, which works in any database encoding.
        when encode(convert_to(value, 'UTF8'), 'escape') ~ E'[\\x01-\\x1f\\x7f]|\\\\302\\\\2[0-3]'
            then 'must not contain control characters'
        when not padding_allowed and value <> btrim(value, ' ') then 'must not start or end with a space'
        when field = 'type' and left(value, 1) = '$' then 'must not start with `$`, which is reserved'
    end;
begin
    if broken is not null then
        raise exception 'seqgate.publish: `%` %', field, broken using errcode = 'invalid_parameter_value';
    end if;
end $$;

-- It takes no lock and sends no NOTIFY, so it cannot make the app's transactions wait on each other.
create or replace function seqgate.publish(
    channel text, type text, payload text default null, id anycompatible default null::text,
    entity_id text default null, ack_within double precision default null
) returns text language plpgsql as $$
declare
    key text := coalesce(id::text, gen_random_uuid()::text);
begin
    perform seqgate.check_name('channel', channel, false), seqgate.check_name('type', type, false),
        seqgate.check_name('id', key, true), payload::json;
    if entity_id is not null then
        perform seqgate.check_name('entity_id', entity_id, true);
    end if;
    if not (ack_within > 0 and ack_within < 'infinity') then
        raise exception 'seqgate.publish: `ack_within` must be a number of seconds above 0'
            using errcode = 'invalid_parameter_value';
    end if;
    insert into seqgate.outbox (channel, type, payload, id, entity_id, ack_within)
    values (channel, type, coalesce(payload, 'null'), key, entity_id, ack_within);
    return key;
end $$;

create or replace function seqgate.publish(
    channel text, type text, payload json, id anycompatible default null::text,
    entity_id text default null, ack_within double precision default null
) returns text language sql as $$
    select seqgate.publish(channel, type, payload::text, id::text, entity_id, ack_within)
$$;

create or replace function seqgate.publish(
    channel text, type text, payload jsonb, id anycompatible default null::text,
    entity_id text default null, ack_within double precision default null
) returns text language sql as $$
    select seqgate.publish(channel, type, payload::text, id::text, entity_id, ack_within)
$$;
