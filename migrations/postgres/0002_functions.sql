-- Each function is called as one autocommitted statement: one round trip, and no lock is ever
-- held while Postgres waits for a gateway. Plans are cached for the life of a connection, so the
-- settings rule out those that suit only an empty table.

-- Stores a commit whole, or nothing. It returns one of:
--   'head' rows:  each channel's position before the commit, which is now stored;
--   'known' rows: ids that the log already has, by their place in the arrays;
--   'stale':      another node changed what the caller planned on.
create function seqgate.append(
    p_mark text, p_at bigint, p_names text[], p_counts bigint[],
    p_slots integer[], p_offsets bigint[], p_ids text[], p_types text[], p_entities text[],
    p_payloads text[], p_prints bigint[], p_withins bigint[], p_channels text[],
    p_outbox bigint[], p_producers jsonb, p_letters jsonb
) returns table (kind text, place bigint, r_seq bigint, r_mark text, r_print bigint)
language plpgsql
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off
set jit = off as $$
declare
    heads bigint[];
    marks text[];
    moved bigint;
    batch record;
begin
    return query
        select 'known', u.n, e.seq, e.mark, e.fingerprint
        from unnest(p_ids, p_channels) with ordinality u(id, channel, n),
        lateral (select * from seqgate.events where id = u.id and channel = u.channel limit 1) e;
    if found then
        return;
    end if;
    if current_setting('synchronous_commit') = 'off' then
        perform set_config('synchronous_commit', 'on', true);
    end if;

    begin
        -- Locks are taken in one order everywhere: outbox, producers by name, channels by name.
        if cardinality(p_outbox) > 0 then
            perform pg_advisory_xact_lock(hashtextextended('seqgate.outbox', 0));
            delete from seqgate.outbox where position = any(p_outbox);
            get diagnostics moved = row_count;
            if moved < cardinality(p_outbox) then
                raise serialization_failure;
            end if;
        end if;

        if p_producers is not null then
            for batch in select * from jsonb_to_recordset(p_producers)
                b(name text, epoch bigint, seq bigint, checkpoint text) order by name collate "C"
            loop
                update seqgate.producers set seq = batch.seq, checkpoint = coalesce(batch.checkpoint, checkpoint)
                where name = batch.name and epoch = batch.epoch and seq = batch.seq - 1;
                if not found then
                    raise serialization_failure;
                end if;
            end loop;
        end if;

        if cardinality(p_ids) > 0 then
            -- p_names comes sorted.
            with advanced as (
                insert into seqgate.channels as c (name, head, mark, oldest_at)
                select name, count, p_mark, p_at from unnest(p_names, p_counts) u(name, count)
                on conflict (name) do update
                set head = c.head + excluded.head, prev_mark = c.mark, mark = p_mark,
                    oldest_at = coalesce(c.oldest_at, p_at)
                returning c.name, c.head, c.prev_mark
            )
            select array_agg(head order by name), array_agg(prev_mark order by name)
            into heads, marks from advanced;

            insert into seqgate.events (channel, seq, id, mark, created_at, fingerprint, deadline, type, entity_id, payload)
            select channel, heads[slot] - behind, id, p_mark, p_at, print, within > 0, type, entity, payload
            from unnest(p_channels, p_slots, p_offsets, p_ids, p_prints, p_withins, p_types, p_entities, p_payloads)
                u(channel, slot, behind, id, print, within, type, entity, payload);

            if 0 < any(p_withins) then
                insert into seqgate.deadlines (channel, seq, due_at, expired_at, created_at, mark, id, type, entity_id, payload)
                select channel, heads[slot] - behind, p_at + within, p_at + within, p_at, p_mark, id, type, entity, payload
                from unnest(p_channels, p_slots, p_offsets, p_ids, p_withins, p_types, p_entities, p_payloads)
                    u(channel, slot, behind, id, within, type, entity, payload)
                where within > 0;
            end if;

            insert into seqgate.feed (channels, heads, mark) values (p_names, heads, p_mark);
        end if;

        if p_producers is not null then
            for batch in select * from jsonb_to_recordset(p_producers) b(name text, seq bigint, events jsonb) loop
                delete from seqgate.producer_batches where name = batch.name and seq not between batch.seq - 4 and batch.seq - 1;
                insert into seqgate.producer_batches
                select batch.name, batch.seq, coalesce(json_agg(json_build_array(k ->> 0, k ->> 1,
                    (select seq from seqgate.events where id = k ->> 1 and channel = k ->> 0)) order by n), '[]')
                from jsonb_array_elements(batch.events) with ordinality u(k, n);
            end loop;
        end if;

        if p_letters is not null then
            insert into seqgate.dead_letters (source, source_key, reason, original, created_at)
            select source, key, reason, decode(original, 'base64'), p_at
            from jsonb_to_recordset(p_letters) l(source text, key text, reason text, original text)
            on conflict do nothing;
        end if;
    exception when unique_violation or serialization_failure then
        return query select 'stale', null::bigint, null::bigint, null::text, null::bigint;
        return;
    end;

    return query
        select 'head', u.n, u.head - u.count, u.mark, null::bigint
        from unnest(heads, p_counts, marks) with ordinality u(head, count, mark, n);
end $$;

-- Answers many reads from one snapshot. Each gets one row with no id, which describes the channel,
-- and one row for each event. A page ends after p_bytes, but always holds an event if there is one.
create function seqgate.read(p_channels text[], p_afters bigint[], p_limits bigint[], p_bytes bigint)
returns table (
    place bigint, seq bigint, mark text, id text, type text, entity_id text, payload text,
    created_at bigint, deadline boolean, floor bigint, floor_mark text, after_mark text
) language plpgsql stable
set plan_cache_mode = force_generic_plan set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
#variable_conflict use_column
begin
    return query
    select u.n, r.*
    from unnest(p_channels, p_afters, p_limits) with ordinality u(name, after, most, n),
    lateral (select * from seqgate.channels where name = u.name limit 1) c,
    lateral (
        select c.head, c.mark, null::text, null::text, null::text, null::text, null::bigint, null::boolean,
            c.floor, c.floor_mark,
            case when u.after > c.floor and u.after < c.head
                then (select mark from seqgate.events where channel = u.name and seq = u.after) end
        union all
        select seq, mark, id collate "default", type, entity_id, payload, created_at, deadline, null, null, null
        from (
            select *, sum(octet_length(payload)) over (order by seq rows unbounded preceding) - octet_length(payload) as before
            from seqgate.events
            where u.after < c.head and channel = u.name
                and seq > greatest(u.after, c.floor) and seq <= greatest(u.after, c.floor) + u.most
        ) e
        where before < p_bytes
    ) r;
end $$;

-- Raises a channel's floor. The caller holds its row's lock.
create function seqgate.raise_floor(p_name text, p_from bigint, p_to bigint, p_keep_ids boolean)
returns void language plpgsql set enable_seqscan = off as $$
begin
    update seqgate.channels set floor = p_to,
        floor_mark = (select mark from seqgate.events where channel = p_name and seq = p_to),
        oldest_at = (select created_at from seqgate.events where channel = p_name and seq = p_to + 1)
    where name = p_name;
    if p_keep_ids then
        update seqgate.events set type = null, entity_id = null, payload = null
        where channel = p_name and seq > p_from and seq <= p_to;
    else
        delete from seqgate.events where channel = p_name and seq > p_from and seq <= p_to;
    end if;
end $$;

-- Removes up to p_most events stored before p_cutoff, and returns how many.
-- It waits only for its first lock, so it cannot deadlock, and a channel that is always busy still
-- gets its turn once it is the oldest.
create function seqgate.expire(p_cutoff bigint, p_keep_ids boolean, p_most bigint)
returns bigint language plpgsql set enable_seqscan = off set jit = off as $$
declare
    c record;
    last bigint;
    removed bigint := 0;
begin
    perform from seqgate.channels where oldest_at < p_cutoff order by oldest_at limit 1 for no key update;
    for c in select name, head, floor from seqgate.channels where oldest_at < p_cutoff
        order by oldest_at limit 100 for no key update skip locked
    loop
        last := least(c.head, c.floor + p_most - removed);
        last := coalesce((select seq - 1 from seqgate.events
            where channel = c.name and seq > c.floor and seq <= last and created_at >= p_cutoff
            order by seq limit 1), last);
        perform seqgate.raise_floor(c.name, c.floor, last, p_keep_ids);
        removed := removed + last - c.floor;
        exit when removed >= p_most;
    end loop;
    return removed;
end $$;

-- Erases up to p_most events at or below p_through, with all their copies, and returns the floor.
create function seqgate.erase(p_name text, p_through bigint, p_most bigint)
returns bigint language plpgsql set enable_seqscan = off as $$
declare
    c record;
    last bigint;
begin
    select head, floor into c from seqgate.channels where name = p_name for no key update;
    last := greatest(c.floor, least(p_through, c.head, c.floor + p_most));
    if last > c.floor then
        perform seqgate.raise_floor(p_name, c.floor, last, true);
    end if;
    delete from seqgate.deadlines where channel = p_name and seq <= last and due_at is not null;
    delete from seqgate.snapshots where channel = p_name and seq <= p_through;
    return last;
end $$;

-- Ends the deadlines in these ranges: the pending ones as acked, or else the escalated ones.
create function seqgate.finish_deadlines(p_channels text[], p_afters bigint[], p_throughs bigint[], p_acked boolean)
returns void language plpgsql
set plan_cache_mode = force_generic_plan set enable_seqscan = off as $$
declare
    r record;
begin
    for r in select * from unnest(p_channels, p_afters, p_throughs) u(channel, after, through) order by 1, 2 loop
        update seqgate.deadlines
        set state = case when p_acked then 'acked' else state end, due_at = null, type = null, entity_id = null, payload = null
        where channel = r.channel and seq > r.after and seq <= r.through
            and state = case when p_acked then 'pending' else 'escalated' end;
    end loop;
end $$;

-- The feed's rows that a snapshot could not see.
create function seqgate.feed_since(p_seen pg_snapshot) returns setof seqgate.feed language plpgsql stable
set plan_cache_mode = force_generic_plan set enable_seqscan = off set jit = off as $$
begin
    return query
        select * from seqgate.feed where xid >= pg_snapshot_xmax(p_seen)
        union all
        select * from seqgate.feed where xid = any(array(select pg_snapshot_xip(p_seen)));
end $$;

revoke execute on function seqgate.append, seqgate.read, seqgate.raise_floor, seqgate.expire, seqgate.erase,
    seqgate.finish_deadlines, seqgate.feed_since from public;
