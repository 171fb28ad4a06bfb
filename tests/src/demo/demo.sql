-- A web shop's request log, held wholly in memory. Every value follows from
-- the row's number, so that any two runs print the same. demo.rs runs what
-- follows the line "Each batch" many times, with the row numbers put in.
PRAGMA page_size = 65536;
CREATE TABLE request(id INTEGER PRIMARY KEY, time INTEGER, customer INTEGER,
    address TEXT, path TEXT, status INTEGER, micros INTEGER, headers TEXT);
CREATE INDEX failed ON request(status) WHERE status >= 500;

CREATE TABLE product(id INTEGER PRIMARY KEY, name TEXT);
INSERT INTO product VALUES (0, 'garden/watering-cans'), (1, 'kitchen/cast-iron-pans'),
    (2, 'books/travel'), (3, 'tools/cordless-drills'), (4, 'toys/wooden-trains'),
    (5, 'outdoor/tents'), (6, 'office/desk-lamps');

CREATE TABLE browser(id INTEGER PRIMARY KEY, agent TEXT, language TEXT);
INSERT INTO browser VALUES
    (0, 'Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0', 'de-DE,de;q=0.8,en;q=0.5'),
    (1, 'Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/126.0.0.0 Safari/537.36', 'en-US,en;q=0.9'),
    (2, 'Mozilla/5.0 (iPhone; CPU iPhone OS 17_5 like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/17.5 Mobile/15E148 Safari/604.1', 'en-GB,en;q=0.9'),
    (3, 'Mozilla/5.0 (Linux; Android 14; K) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/125.0.0.0 Mobile Safari/537.36', 'pt-BR,pt;q=0.9,en;q=0.7'),
    (4, 'Mozilla/5.0 (Macintosh; Intel Mac OS X 10_15_7) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/17.4 Safari/605.1.15', 'fr-FR,fr;q=0.9');

-- Each batch
INSERT INTO request
SELECT n, 1700000000 + n / 40, r % 50000,
    printf('10.%d.%d.%d', r % 251, r % 241, r % 239),
    printf('/shop/%s/%d?page=%d', product.name, r % 9973, r % 11),
    CASE WHEN r % 997 = 0 THEN 503 WHEN r % 53 = 0 THEN 404 ELSE 200 END,
    800 + r % 90001,
    printf('{"host":"shop.example","user-agent":"%s","accept-language":"%s",'
        || '"accept":"text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,*/*;q=0.8",'
        || '"accept-encoding":"gzip, deflate, br","cache-control":"max-age=0","connection":"keep-alive",'
        || '"sec-fetch-dest":"document","sec-fetch-mode":"navigate","sec-fetch-site":"same-origin",'
        || '"referer":"https://shop.example/shop/%s","cookie":"visit=%016x; basket=%d; consent=necessary",'
        || '"x-request-id":"%016x","x-forwarded-proto":"https"}',
        agent, language, product.name, r * 4294967291, r % 1000003, r * (r % 1000000007 + n))
FROM (WITH RECURSIVE row(n, r) AS (
        SELECT $first, $first * 2654435761 % 2147483647
        UNION ALL SELECT n + 1, r * 48271 % 2147483647 FROM row WHERE n < $last)
    SELECT * FROM row)
CROSS JOIN product ON product.id = r % 7
CROSS JOIN browser ON browser.id = r % 5;
SELECT 'rows', max(id) FROM request;
