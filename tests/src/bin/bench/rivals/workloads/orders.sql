-- Copies @thousands thousand orders into memory, indexes them, and reads and changes some at random.
attach 'file:/data/orders.db?immutable=1' as source;
create table orders(id integer primary key, views integer, body text);
insert into orders select rowid, 0, body from source.orders where rowid <= @thousands * 1000;
create index by_city on orders(substr(body, 22, 6)) where id % 8 = 0;
select sum(unicode(substr(body, 100, 1))) from generate_series(1, 100000)
  cross join orders on id = value * 2654435761 % (@thousands * 1000) + 1;
update orders set views = views + 1
  where id in (select value * 40503 % (@thousands * 1000) + 1 from generate_series(1, 20000));
select count(*), sum(views) from orders;
