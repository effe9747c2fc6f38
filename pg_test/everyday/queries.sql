-- median
SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY amount) AS median FROM sales;

-- median by region
SELECT c.region, percentile_cont(0.5) WITHIN GROUP (ORDER BY s.amount) AS median
FROM sales s JOIN customers c ON c.id = s.customer_id
GROUP BY c.region;

-- percentiles by channel
SELECT channel, percentile_disc(ARRAY[0.25, 0.5, 0.75, 0.95]) WITHIN GROUP (ORDER BY amount)
FROM sales GROUP BY channel;

-- 90th percentile by month
SELECT date_trunc('month', sold_at) AS month, percentile_cont(0.9) WITHIN GROUP (ORDER BY delivery_km) AS p90
FROM sales GROUP BY 1 ORDER BY 1;

-- mode
SELECT mode() WITHIN GROUP (ORDER BY product_id) FROM sales;

-- mode by customer
SELECT customer_id, mode() WITHIN GROUP (ORDER BY channel) AS usual_channel FROM sales GROUP BY customer_id;

-- rank
SELECT id, amount, rank() OVER (ORDER BY amount DESC) FROM sales;

-- rank within a group
SELECT id, channel, dense_rank() OVER (PARTITION BY channel ORDER BY amount DESC) FROM sales;

-- rank of totals
SELECT customer_id, sum(amount) AS spent, rank() OVER (ORDER BY sum(amount) DESC)
FROM sales GROUP BY customer_id;

-- rank under a limit
SELECT p.name, sum(s.amount) AS revenue, rank() OVER (ORDER BY sum(s.amount) DESC) AS place
FROM sales s JOIN products p ON p.id = s.product_id
GROUP BY p.name ORDER BY place LIMIT 10;

-- top 3 of each group
SELECT * FROM (
    SELECT p.category_id, p.name, sum(s.amount) AS revenue,
           rank() OVER (PARTITION BY p.category_id ORDER BY sum(s.amount) DESC) AS place
    FROM sales s JOIN products p ON p.id = s.product_id
    GROUP BY p.category_id, p.name
) ranked WHERE place <= 3;

-- largest sales of each channel
SELECT * FROM (
    SELECT id, channel, amount, row_number() OVER (PARTITION BY channel ORDER BY amount DESC, id) AS n FROM sales
) numbered WHERE n <= 5;

-- ntile
SELECT id, ntile(4) OVER (ORDER BY amount) AS quartile FROM sales;

-- deciles of customers
WITH spending AS (SELECT customer_id, sum(amount) AS spent FROM sales GROUP BY customer_id),
deciles AS (SELECT spent, ntile(10) OVER (ORDER BY spent DESC) AS decile FROM spending)
SELECT decile, count(*), sum(spent), min(spent) FROM deciles GROUP BY decile ORDER BY decile;

-- recency, frequency and money
SELECT customer_id,
       ntile(5) OVER (ORDER BY max(sold_at), customer_id) AS recency,
       ntile(5) OVER (ORDER BY count(*), customer_id) AS frequency,
       ntile(5) OVER (ORDER BY sum(amount), customer_id) AS money
FROM sales GROUP BY customer_id;

-- percent_rank
SELECT name, salary, percent_rank() OVER (PARTITION BY department ORDER BY salary) FROM employees;

-- cume_dist
SELECT id, cume_dist() OVER (ORDER BY delivery_km) FROM sales WHERE delivery_km IS NOT NULL;

-- running sum
SELECT id, sold_at, sum(amount) OVER (ORDER BY sold_at, id) AS so_far FROM sales;

-- running sum by customer
SELECT customer_id, sold_at, sum(amount) OVER (PARTITION BY customer_id ORDER BY sold_at) AS so_far FROM sales;

-- running sum of days
SELECT sold_at::date AS day, sum(sum(amount)) OVER (ORDER BY sold_at::date) AS so_far
FROM sales GROUP BY 1 ORDER BY 1;

-- products that make 80% of revenue
WITH revenue AS (SELECT product_id, sum(amount) AS total FROM sales GROUP BY product_id),
running AS (
    SELECT product_id, sum(total) OVER (ORDER BY total DESC, product_id) / sum(total) OVER () AS share FROM revenue
)
SELECT count(*) FROM running WHERE share <= 0.8;

-- moving average over days
WITH daily AS (SELECT sold_at::date AS day, sum(amount) AS revenue FROM sales GROUP BY 1)
SELECT day, avg(revenue) OVER (ORDER BY day ROWS BETWEEN 6 PRECEDING AND CURRENT ROW) AS weekly
FROM daily ORDER BY day;

-- moving count over an interval
SELECT id, count(*) OVER (PARTITION BY customer_id ORDER BY sold_at RANGE interval '30 days' PRECEDING) AS recent
FROM sales;

-- difference from the group's mean
SELECT id, amount - avg(amount) OVER (PARTITION BY channel) AS difference FROM sales;

-- share of a total
SELECT id, amount / sum(amount) OVER () AS share FROM sales;

-- share of a total by subquery
SELECT id, 100 * amount / (SELECT sum(amount) FROM sales) AS percent FROM sales;

-- share of each region
SELECT c.region, round(100 * sum(s.amount) / sum(sum(s.amount)) OVER (), 1) AS percent
FROM sales s JOIN customers c ON c.id = s.customer_id
GROUP BY c.region ORDER BY percent DESC;

-- growth by month
WITH monthly AS (SELECT date_trunc('month', sold_at) AS month, sum(amount) AS revenue FROM sales GROUP BY 1)
SELECT month, revenue, round(100 * (revenue / lag(revenue) OVER (ORDER BY month) - 1), 1) AS growth
FROM monthly ORDER BY month;

-- time to the next sale
SELECT id, lead(sold_at) OVER (PARTITION BY customer_id ORDER BY sold_at, id) - sold_at AS wait FROM sales;

-- mean time between sales
SELECT avg(gap) FROM (
    SELECT sold_at - lag(sold_at) OVER (PARTITION BY customer_id ORDER BY sold_at) AS gap FROM sales
) gaps;

-- first_value
SELECT DISTINCT customer_id, first_value(channel) OVER (PARTITION BY customer_id ORDER BY sold_at, id) AS first_channel
FROM sales;

-- latest sale by DISTINCT ON
SELECT DISTINCT ON (customer_id) customer_id, sold_at, amount FROM sales ORDER BY customer_id, sold_at DESC, id;

-- duplicates removed by row_number
SELECT id, name, email FROM (
    SELECT id, name, email, row_number() OVER (PARTITION BY email ORDER BY signed_up_on, id) AS n
    FROM customers WHERE email IS NOT NULL
) numbered WHERE n = 1;

-- top 3 by LATERAL
SELECT c.name, top.sold_at, top.amount
FROM customers c, LATERAL (
    SELECT sold_at, amount FROM sales WHERE customer_id = c.id ORDER BY amount DESC, id LIMIT 3
) top
WHERE c.region = 'north';

-- latest sale by subquery
SELECT p.name, (SELECT max(sold_at) FROM sales WHERE product_id = p.id) AS last_sold FROM products p;

-- array_agg
SELECT customer_id, array_agg(product_id ORDER BY sold_at, id) AS products FROM sales GROUP BY customer_id;

-- array_agg without an order
SELECT channel, array_agg(amount) FROM sales GROUP BY channel;

-- json_agg
SELECT json_agg(json_build_object('id', id, 'amount', amount) ORDER BY id) FROM sales WHERE channel = 'store';

-- json_agg of rows
SELECT region, json_agg(c) FROM customers c GROUP BY region;

-- string_agg
SELECT c.region, string_agg(DISTINCT s.channel, ', ' ORDER BY s.channel) AS channels
FROM sales s JOIN customers c ON c.id = s.customer_id
GROUP BY c.region;

-- active customers by month
SELECT date_trunc('month', sold_at) AS month, count(DISTINCT customer_id) AS active FROM sales GROUP BY 1 ORDER BY 1;

-- walk down a hierarchy
WITH RECURSIVE reports AS (
    SELECT id, name, 0 AS depth FROM employees WHERE manager_id IS NULL
    UNION ALL
    SELECT e.id, e.name, r.depth + 1 FROM employees e JOIN reports r ON e.manager_id = r.id
)
SELECT * FROM reports;

-- sales of a team
WITH RECURSIVE team AS (
    SELECT id FROM employees WHERE id = 2
    UNION
    SELECT e.id FROM employees e JOIN team t ON e.manager_id = t.id
)
SELECT count(*), sum(amount) FROM sales WHERE employee_id IN (SELECT id FROM team);

-- revenue by path of categories
WITH RECURSIVE tree AS (
    SELECT id, name AS path FROM categories WHERE parent_id IS NULL
    UNION ALL
    SELECT c.id, t.path || ' > ' || c.name FROM categories c JOIN tree t ON c.parent_id = t.id
)
SELECT t.path, sum(s.amount) AS revenue
FROM tree t JOIN products p ON p.category_id = t.id JOIN sales s ON s.product_id = p.id
GROUP BY t.path ORDER BY t.path;

-- corr
SELECT corr(quantity, amount) FROM sales;

-- corr of floats by channel
SELECT s.channel, round(corr(p.weight, s.delivery_km)::numeric, 4)
FROM sales s JOIN products p ON p.id = s.product_id GROUP BY s.channel;

-- regr_slope
SELECT channel, regr_slope(amount, quantity) AS slope, regr_intercept(amount, quantity) AS intercept
FROM sales GROUP BY channel;

-- stddev
SELECT channel, avg(delivery_km), stddev(delivery_km) FROM sales GROUP BY channel;

-- outliers by z-score
SELECT id, amount FROM (
    SELECT id, amount, (amount - avg(amount) OVER ()) / stddev(amount) OVER () AS z FROM sales
) scored WHERE abs(z) > 3;

-- above the average
SELECT id, amount FROM sales WHERE amount > (SELECT avg(amount) FROM sales);

-- above the department's average
SELECT name, salary FROM employees e
WHERE salary > (SELECT avg(salary) FROM employees WHERE department = e.department);

-- above the median
SELECT channel, count(*) FROM sales
WHERE amount > (SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY amount) FROM sales)
GROUP BY channel;

-- cohorts
WITH firsts AS (SELECT customer_id, date_trunc('month', min(sold_at)) AS cohort FROM sales GROUP BY customer_id)
SELECT f.cohort, date_trunc('month', s.sold_at) AS month, count(DISTINCT s.customer_id) AS customers
FROM sales s JOIN firsts f USING (customer_id)
GROUP BY 1, 2 ORDER BY 1, 2;

-- gaps and islands
WITH days AS (SELECT DISTINCT product_id, sold_at::date AS day FROM sales),
islands AS (
    SELECT product_id, day, day - (row_number() OVER (PARTITION BY product_id ORDER BY day))::int AS island FROM days
)
SELECT product_id, min(day) AS first_day, count(*) AS length
FROM islands GROUP BY product_id, island HAVING count(*) >= 3;

-- sessions
WITH marked AS (
    SELECT id, customer_id, sold_at, amount,
           CASE WHEN sold_at - lag(sold_at) OVER (PARTITION BY customer_id ORDER BY sold_at, id) <= interval '1 day'
                THEN 0 ELSE 1 END AS is_start
    FROM sales WHERE channel = 'web'
), numbered AS (
    SELECT customer_id, amount, sum(is_start) OVER (PARTITION BY customer_id ORDER BY sold_at, id) AS visit FROM marked
)
SELECT customer_id, visit, count(*), sum(amount) FROM numbered GROUP BY customer_id, visit;

-- pivot
SELECT date_trunc('month', sold_at) AS month,
       sum(amount) FILTER (WHERE channel = 'web') AS web,
       sum(amount) FILTER (WHERE channel = 'store') AS store,
       sum(CASE WHEN channel = 'phone' THEN amount ELSE 0 END) AS phone
FROM sales GROUP BY 1 ORDER BY 1;

-- ROLLUP
SELECT c.region, c.segment, count(*), sum(s.amount)
FROM sales s JOIN customers c ON c.id = s.customer_id
GROUP BY ROLLUP (c.region, c.segment);

-- histogram
SELECT width_bucket(amount, 0, 1000, 20) AS bucket, count(*) FROM sales GROUP BY 1 ORDER BY 1;

-- customers by number of sales
SELECT purchases, count(*) AS customers
FROM (SELECT customer_id, count(*) AS purchases FROM sales GROUP BY customer_id) counted
GROUP BY purchases ORDER BY purchases;

-- every day of a calendar
SELECT day::date, coalesce(sum(s.amount), 0) AS revenue
FROM generate_series(timestamp '2023-01-01', timestamp '2023-03-31', interval '1 day') AS day
LEFT JOIN sales s ON s.sold_at::date = day::date
GROUP BY 1 ORDER BY 1;

-- products never sold
SELECT p.id, p.name FROM products p LEFT JOIN sales s ON s.product_id = p.id WHERE s.id IS NULL;

-- customers who have left
SELECT c.id, c.name FROM customers c
WHERE NOT EXISTS (
    SELECT 1 FROM sales s
    WHERE s.customer_id = c.id AND s.sold_at > (SELECT max(sold_at) FROM sales) - interval '30 days'
);

-- web but never store
SELECT customer_id FROM sales WHERE channel = 'web' EXCEPT SELECT customer_id FROM sales WHERE channel = 'store';

-- a page with the total count
SELECT id, sold_at, amount, count(*) OVER () AS total FROM sales WHERE discount IS NOT NULL
ORDER BY sold_at DESC, id LIMIT 20;
