-- The relay's work on the next 1,000 rows, in one statement: take them, drop known ids, move the
-- heads, store the events and write the feed's row. No row leaves the database.
with taken as (
    delete from seqgate.outbox
    where position = any(array(select position from seqgate.outbox order by position limit 1000))
    returning position, channel collate "C", id collate "C", type, entity_id, payload
), fresh as (
    select *, row_number() over (partition by channel order by position desc) - 1 as behind
    from taken t
    where (select true from seqgate.events e where e.id = t.id and e.channel = t.channel) is null
), this_commit as materialized (
    select left(md5(random()::text), 8) as mark, (extract(epoch from now()) * 1000)::bigint as at
), advanced as (
    insert into seqgate.channels as c (name, head, mark, oldest_at)
    select channel, count(*), (select mark from this_commit), (select at from this_commit)
    from fresh group by channel order by channel
    on conflict (name) do update
    set head = c.head + excluded.head, prev_mark = c.mark, mark = excluded.mark
    returning name, head
), fed as (
    insert into seqgate.feed (channels, heads, mark)
    select array_agg(name), array_agg(head), (select mark from this_commit) from advanced having count(*) > 0
)
insert into seqgate.events (channel, seq, id, mark, created_at, fingerprint, deadline, type, entity_id, payload)
select channel, ((select jsonb_object_agg(name, head) from advanced) -> channel)::bigint - behind, id,
    (select mark from this_commit), (select at from this_commit), hashtextextended(payload, 0), false,
    type, entity_id, payload
from fresh
