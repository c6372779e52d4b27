create schema if not exists shop;

create table if not exists shop.products (
    sku text primary key,
    name text not null,
    cents integer not null,
    stock integer not null check (stock >= 0)
);

insert into shop.products values
    ('kettle', 'Copper kettle', 4900, 100),
    ('lamp', 'Reading lamp', 2999, 100),
    ('radio', 'Valve radio', 12000, 0)
on conflict do nothing;

create table if not exists shop.orders (
    id integer generated always as identity (start with 1001) primary key,
    customer text not null,
    sku text not null references shop.products,
    card text not null,
    address text not null,
    state text not null default 'placed',
    -- When the next step may run. Null once the saga has ended.
    due_at timestamptz default now()
);

create index if not exists orders_due on shop.orders (due_at) where due_at is not null;

-- The payment provider's books, which no transaction of the shop can roll back.
create table if not exists shop.payments (
    idempotency_key text primary key,
    cents integer not null
);

create table if not exists shop.emails (
    webhook_id text primary key,
    customer text not null,
    subject text not null,
    sent_at timestamptz not null default now()
);
