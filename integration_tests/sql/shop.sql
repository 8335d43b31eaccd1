-- A shop with a self-reference (employees, categories), a cycle (departments and employees), a
-- link table (product_tags), and a table whose key is a foreign key (profiles).
CREATE TYPE status AS ENUM ('open', 'paid', 'shipped');
CREATE TABLE countries (code char(2) PRIMARY KEY, name text NOT NULL);
CREATE TABLE customers (
    id uuid PRIMARY KEY, email text NOT NULL, country char(2) REFERENCES countries,
    "Loyalty Points" bigint, settings jsonb, avatar bytea);
CREATE TABLE profiles (customer_id uuid PRIMARY KEY REFERENCES customers, bio text);
CREATE TABLE departments (id serial PRIMARY KEY, name text NOT NULL, head_id int);
CREATE TABLE employees (
    id serial PRIMARY KEY, name text NOT NULL, department_id int NOT NULL REFERENCES departments,
    manager_id int REFERENCES employees);
ALTER TABLE departments ADD FOREIGN KEY (head_id) REFERENCES employees;
CREATE TABLE categories (id int PRIMARY KEY, parent_id int REFERENCES categories, name text);
CREATE TABLE products (
    id bigint PRIMARY KEY, category_id int NOT NULL REFERENCES categories,
    price numeric(10, 2) NOT NULL, weight float8, sizes text[]);
CREATE TABLE tags (name text PRIMARY KEY);
CREATE TABLE product_tags (
    product_id bigint REFERENCES products, tag text REFERENCES tags, PRIMARY KEY (product_id, tag));
CREATE TABLE orders (
    id bigserial PRIMARY KEY, customer_id uuid NOT NULL REFERENCES customers,
    seller_id int REFERENCES employees, status status NOT NULL, placed_at timestamptz NOT NULL);
CREATE TABLE order_lines (
    order_id bigint REFERENCES orders, line int, product_id bigint NOT NULL REFERENCES products,
    amount numeric NOT NULL, PRIMARY KEY (order_id, line));
CREATE TABLE visits (customer_id uuid REFERENCES customers, day date NOT NULL);
CREATE VIEW revenue AS SELECT order_id, sum(amount) FROM order_lines GROUP BY 1;

INSERT INTO countries VALUES ('CH', 'Schweiz'), ('JP', '日本');
INSERT INTO customers SELECT
    md5(n::text)::uuid, n || '@example.com', (ARRAY['CH', 'JP', NULL])[n % 3 + 1], n * 10,
    '{"news": true}', '\x00ff' FROM generate_series(1, 20) n;
INSERT INTO profiles SELECT id, 'Hello' FROM customers WHERE country = 'CH';
INSERT INTO departments (name) VALUES ('Sales'), ('Stock');
INSERT INTO employees (name, department_id, manager_id)
    SELECT 'Employee ' || n, n % 2 + 1, nullif(n + 1, 7) FROM generate_series(1, 6) n;
UPDATE departments SET head_id = id + 4;
INSERT INTO categories VALUES (1, 3, 'Boots'), (2, 2, 'Its own parent'), (3, NULL, 'Shoes');
INSERT INTO products SELECT
    9007199254740989 + n, n % 3 + 1, n * 9.99, nullif(n, 2) / 3.0, ARRAY['S', NULL]
    FROM generate_series(1, 6) n;
UPDATE products SET weight = 'NaN' WHERE weight = 1;
INSERT INTO tags VALUES ('new'), ('7'), ('on sale');
INSERT INTO product_tags SELECT id, name FROM products, tags WHERE (id + length(name)) % 3 > 0;
INSERT INTO orders (customer_id, seller_id, status, placed_at) SELECT
    md5((n % 19 + 1)::text)::uuid, nullif(n % 7, 0), 'open', date '2024-01-01' + n
    FROM generate_series(1, 40) n;
INSERT INTO order_lines SELECT id, n, 9007199254740990 + (id + n) % 6, 12345678901234567.89 + n
    FROM orders, generate_series(1, 2) n;
INSERT INTO visits SELECT customer_id, '2024-03-01' FROM orders;
