-- Loads orders.jsonl into indexed tables and prints one line. The shell then waits.

-- On disk, so that the raw input is not part of the heap.
ATTACH 'staging.db' AS staging;
CREATE TABLE staging.lines (doc TEXT);
.mode ascii
.separator "\t" "\n"
.import --schema staging orders.jsonl lines
.mode list

CREATE TABLE customers (id INTEGER PRIMARY KEY, name TEXT, email TEXT, street TEXT, city TEXT);
CREATE TABLE orders (id INTEGER PRIMARY KEY, customer INTEGER, placed TEXT, status TEXT, note TEXT);
CREATE TABLE items (order_id INTEGER, sku TEXT, title TEXT, cents INTEGER, quantity INTEGER);
CREATE INDEX customers_by_email ON customers (email);
CREATE INDEX orders_by_customer ON orders (customer, placed);
CREATE INDEX orders_by_status ON orders (status, placed);
CREATE INDEX items_by_order ON items (order_id);
CREATE INDEX items_by_sku ON items (sku);

INSERT OR IGNORE INTO customers
SELECT json_extract(doc, '$.customer.id'), json_extract(doc, '$.customer.name'),
       json_extract(doc, '$.customer.email'), json_extract(doc, '$.customer.street'),
       json_extract(doc, '$.customer.city')
FROM lines;

INSERT INTO orders
SELECT json_extract(doc, '$.id'), json_extract(doc, '$.customer.id'),
       datetime(json_extract(doc, '$.placed'), 'unixepoch'),
       json_extract(doc, '$.status'), json_extract(doc, '$.note')
FROM lines;

INSERT INTO items
SELECT json_extract(doc, '$.id'), json_extract(value, '$.sku'), json_extract(value, '$.title'),
       json_extract(value, '$.cents'), json_extract(value, '$.quantity')
FROM lines, json_each(doc, '$.items');

SELECT city, sum(cents * quantity) AS revenue
FROM customers JOIN orders ON customer = customers.id JOIN items ON order_id = orders.id
GROUP BY city ORDER BY revenue DESC LIMIT 1;
