-- The tariff nbi of fit-5bd5a723888c4276, exported by ratefit 0.1.0.
-- Relativities are rounded to 3 decimals, and the base keeps the fitted total.
-- The largest change in a fitted premium is 0.0714 per cent.
WITH risks AS MATERIALIZED (
  SELECT DISTINCT
    COALESCE(CAST(p."age" AS TEXT), '') AS c1,
    COALESCE(CAST(p."use" AS TEXT), '') AS c2,
    COALESCE(CAST(p."power" AS TEXT), '') AS c3,
    COALESCE(CAST(p."value" AS TEXT), '') AS c4,
    COALESCE(CAST(p."make" AS TEXT), '') AS c5,
    COALESCE(CAST(p."glass" AS TEXT), '') AS c6
  FROM policies AS p
),
-- age, as number
read_1 AS MATERIALIZED (
  SELECT cell, label, CASE WHEN LTRIM(SUBSTR(size, 1, LENGTH(size) - LENGTH(tail)), '.') <> ''
    AND LENGTH(size) < 100 AND (tail = '' OR LOWER(RTRIM(tail, '0123456789')) IN ('e', 'e+', 'e-')
      AND LENGTH(tail) - LENGTH(RTRIM(tail, '0123456789')) IN (1, 2))
    THEN CAST(label AS DOUBLE PRECISION) END AS x
  FROM (SELECT cell, label, size, CASE WHEN LTRIM(size, '0123456789') LIKE '.%' THEN LTRIM(SUBSTR(LTRIM(size, '0123456789'), 2), '0123456789') ELSE LTRIM(size, '0123456789') END AS tail
  FROM (SELECT cell, label, CASE WHEN SUBSTR(label, 1, 1) IN ('+', '-') THEN SUBSTR(label, 2) ELSE label END AS size
  FROM (SELECT DISTINCT c1 AS cell, TRIM(c1, '	
                  　') AS label FROM risks) AS labels) AS sizes) AS tails
),
-- age
rate_2 AS MATERIALIZED (
  SELECT v.cell, CAST(CASE WHEN v.label = '' THEN NULL ELSE CASE
    WHEN x + ABS(x) * 6e-16 < 22.0e0 THEN 2.034e0
    WHEN x + ABS(x) * 6e-16 < 24.0e0 THEN 1.888e0
    WHEN x + ABS(x) * 6e-16 < 26.0e0 THEN 1.746e0
    WHEN x + ABS(x) * 6e-16 < 28.0e0 THEN 1.617e0
    WHEN x + ABS(x) * 6e-16 < 30.0e0 THEN 1.492e0
    WHEN x + ABS(x) * 6e-16 < 32.0e0 THEN 1.376e0
    WHEN x + ABS(x) * 6e-16 < 34.0e0 THEN 1.269e0
    WHEN x + ABS(x) * 6e-16 < 36.0e0 THEN 1.17e0
    WHEN x + ABS(x) * 6e-16 < 38.0e0 THEN 1.091e0
    WHEN x + ABS(x) * 6e-16 < 40.0e0 THEN 1.035e0
    WHEN x + ABS(x) * 6e-16 < 42.0e0 THEN 1.0e0
    WHEN x + ABS(x) * 6e-16 < 44.0e0 THEN 0.982e0
    WHEN x + ABS(x) * 6e-16 < 46.0e0 THEN 0.977e0
    WHEN x + ABS(x) * 6e-16 < 48.0e0 THEN 0.977e0
    WHEN x + ABS(x) * 6e-16 < 50.0e0 THEN 0.977e0
    WHEN x + ABS(x) * 6e-16 < 52.0e0 THEN 0.977e0
    WHEN x + ABS(x) * 6e-16 < 54.0e0 THEN 0.976e0
    WHEN x + ABS(x) * 6e-16 < 56.0e0 THEN 0.973e0
    WHEN x + ABS(x) * 6e-16 < 58.0e0 THEN 0.966e0
    WHEN x + ABS(x) * 6e-16 < 60.0e0 THEN 0.953e0
    WHEN x + ABS(x) * 6e-16 < 62.0e0 THEN 0.931e0
    WHEN x + ABS(x) * 6e-16 < 64.0e0 THEN 0.899e0
    WHEN x + ABS(x) * 6e-16 < 66.0e0 THEN 0.86e0
    WHEN x + ABS(x) * 6e-16 < 68.0e0 THEN 0.82e0
    WHEN x + ABS(x) * 6e-16 < 70.0e0 THEN 0.78e0
    WHEN x + ABS(x) * 6e-16 < 72.0e0 THEN 0.741e0
    WHEN x + ABS(x) * 6e-16 < 74.0e0 THEN 0.705e0
    WHEN x IS NOT NULL THEN 0.673e0 END END AS DOUBLE PRECISION) AS n
  FROM read_1 AS v
),
-- use, as text
read_3 AS MATERIALIZED (
  SELECT DISTINCT c2 AS cell, TRIM(c2, '	
                  　') AS label FROM risks
),
-- use
levels_4 (label, n) AS MATERIALIZED (
  VALUES
  ('private', 1.0e0),
  ('trade', 1.192e0)
),
-- use
rate_5 AS MATERIALIZED (
  SELECT v.cell, CAST(CASE WHEN v.label = '' THEN NULL ELSE l.n END AS DOUBLE PRECISION) AS n
  FROM read_3 AS v
  LEFT JOIN levels_4 AS l ON l.label = v.label
),
-- power, as number
read_6 AS MATERIALIZED (
  SELECT cell, label, CASE WHEN LTRIM(SUBSTR(size, 1, LENGTH(size) - LENGTH(tail)), '.') <> ''
    AND LENGTH(size) < 100 AND (tail = '' OR LOWER(RTRIM(tail, '0123456789')) IN ('e', 'e+', 'e-')
      AND LENGTH(tail) - LENGTH(RTRIM(tail, '0123456789')) IN (1, 2))
    THEN CAST(label AS DOUBLE PRECISION) END AS x
  FROM (SELECT cell, label, size, CASE WHEN LTRIM(size, '0123456789') LIKE '.%' THEN LTRIM(SUBSTR(LTRIM(size, '0123456789'), 2), '0123456789') ELSE LTRIM(size, '0123456789') END AS tail
  FROM (SELECT cell, label, CASE WHEN SUBSTR(label, 1, 1) IN ('+', '-') THEN SUBSTR(label, 2) ELSE label END AS size
  FROM (SELECT DISTINCT c3 AS cell, TRIM(c3, '	
                  　') AS label FROM risks) AS labels) AS sizes) AS tails
),
-- power
rate_7 AS MATERIALIZED (
  SELECT v.cell, CAST(CASE WHEN v.label = '' THEN NULL ELSE CASE
    WHEN x + ABS(x) * 6e-16 < 41.0e0 THEN 1.0e0
    WHEN x IS NOT NULL THEN 1.0e0 END END AS DOUBLE PRECISION) AS n
  FROM read_6 AS v
),
-- value, as number
read_8 AS MATERIALIZED (
  SELECT cell, label, CASE WHEN LTRIM(SUBSTR(size, 1, LENGTH(size) - LENGTH(tail)), '.') <> ''
    AND LENGTH(size) < 100 AND (tail = '' OR LOWER(RTRIM(tail, '0123456789')) IN ('e', 'e+', 'e-')
      AND LENGTH(tail) - LENGTH(RTRIM(tail, '0123456789')) IN (1, 2))
    THEN CAST(label AS DOUBLE PRECISION) END AS x
  FROM (SELECT cell, label, size, CASE WHEN LTRIM(size, '0123456789') LIKE '.%' THEN LTRIM(SUBSTR(LTRIM(size, '0123456789'), 2), '0123456789') ELSE LTRIM(size, '0123456789') END AS tail
  FROM (SELECT cell, label, CASE WHEN SUBSTR(label, 1, 1) IN ('+', '-') THEN SUBSTR(label, 2) ELSE label END AS size
  FROM (SELECT DISTINCT c4 AS cell, TRIM(c4, '	
                  　') AS label FROM risks) AS labels) AS sizes) AS tails
),
-- value
curve_9 AS MATERIALIZED (
  SELECT cell, CASE
    WHEN x < 5000.0e0 THEN 0
    WHEN x < 23000.0e0 THEN 1
    WHEN x < 40000.0e0 THEN 2
    WHEN x < 59000.0e0 THEN 3
    WHEN x IS NOT NULL THEN 4 END AS n,
    x - CASE
    WHEN x < 5000.0e0 THEN 5000.0e0
    WHEN x < 23000.0e0 THEN 5000.0e0
    WHEN x < 40000.0e0 THEN 23000.0e0
    WHEN x < 59000.0e0 THEN 40000.0e0
    WHEN x IS NOT NULL THEN 59000.0e0 END AS d
  FROM read_8
),
-- value
table_10 (n0, a0, a1, a2, a3) AS MATERIALIZED (
  VALUES
  (0, -0.5032486984027278e0, 3.591753741628964e-05, 0.0e0, 0.0e0),
  (1, -0.5032486984027278e0, 3.591753741628964e-05, 0.0e0, -2.4565667882456393e-14),
  (2, 0.0e0, 1.2039708234542022e-05, -1.3265460656526458e-09, 4.584386040704517e-14),
  (3, 0.04653411319341266e0, 6.683768975260228e-06, 1.0114908151066581e-09, -1.7745452896608045e-14),
  (4, 0.41695784655902607e0, 2.5902094462286717e-05, 0.0e0, 0.0e0)
),
-- damage premium
stage_11 AS MATERIALIZED (
  SELECT r.*,
    rate_2.n
    * rate_5.n
    * rate_7.n
    * CASE WHEN ABS(CAST(table_10.a0 AS DOUBLE PRECISION) + CAST(table_10.a1 AS DOUBLE PRECISION) * curve_9.d + CAST(table_10.a2 AS DOUBLE PRECISION) * curve_9.d * curve_9.d + CAST(table_10.a3 AS DOUBLE PRECISION) * curve_9.d * curve_9.d * curve_9.d) < 700 THEN EXP(CAST(table_10.a0 AS DOUBLE PRECISION) + CAST(table_10.a1 AS DOUBLE PRECISION) * curve_9.d + CAST(table_10.a2 AS DOUBLE PRECISION) * curve_9.d * curve_9.d + CAST(table_10.a3 AS DOUBLE PRECISION) * curve_9.d * curve_9.d * curve_9.d) END AS f10_0
  FROM risks AS r
  LEFT JOIN rate_2 ON rate_2.cell = r.c1
  LEFT JOIN rate_5 ON rate_5.cell = r.c2
  LEFT JOIN rate_7 ON rate_7.cell = r.c3
  LEFT JOIN curve_9 ON curve_9.cell = r.c4
  LEFT JOIN table_10 ON table_10.n0 = curve_9.n
),
-- use
levels_12 (label, n) AS MATERIALIZED (
  VALUES
  ('private', 1.0e0),
  ('trade', 1.234e0)
),
-- use
rate_13 AS MATERIALIZED (
  SELECT v.cell, CAST(CASE WHEN v.label = '' THEN NULL ELSE l.n END AS DOUBLE PRECISION) AS n
  FROM read_3 AS v
  LEFT JOIN levels_12 AS l ON l.label = v.label
),
-- make, as text
read_14 AS MATERIALIZED (
  SELECT DISTINCT c5 AS cell, TRIM(c5, '	
                  　') AS label FROM risks
),
-- make
levels_15 (label, n) AS MATERIALIZED (
  VALUES
  ('Alfa', 1.0e0),
  ('Bolt', 0.815e0),
  ('Cora', 1.165e0),
  ('Dune', 0.82e0),
  ('Echo', 0.717e0),
  ('Set aside', 0.675e0),
  ('set aside', 0.55e0)
),
-- make
rate_16 AS MATERIALIZED (
  SELECT v.cell, CAST(CASE WHEN v.label = '' THEN NULL ELSE l.n END AS DOUBLE PRECISION) AS n
  FROM read_14 AS v
  LEFT JOIN levels_15 AS l ON l.label = v.label
),
-- value
table_17 (n0, a0, a1, a2, a3) AS MATERIALIZED (
  VALUES
  (0, -0.3184082300135436e0, 1.955354671332044e-05, 0.0e0, 0.0e0),
  (1, -0.3184082300135436e0, 1.955354671332044e-05, 0.0e0, -5.7537055600521604e-15),
  (2, 0.0e0, 1.3960944908949733e-05, -3.10700100242817e-10, -1.6888549033432238e-15),
  (3, 0.13924639034184608e0, 1.9329042994953777e-06, -3.9683170031332163e-10, 6.9619596546196784e-15),
  (4, 0.0804674094901855e0, -5.606898006457729e-06, 0.0e0, 0.0e0)
),
-- glass premium
stage_18 AS MATERIALIZED (
  SELECT r.*,
    rate_13.n
    * rate_16.n
    * CASE WHEN ABS(CAST(table_17.a0 AS DOUBLE PRECISION) + CAST(table_17.a1 AS DOUBLE PRECISION) * curve_9.d + CAST(table_17.a2 AS DOUBLE PRECISION) * curve_9.d * curve_9.d + CAST(table_17.a3 AS DOUBLE PRECISION) * curve_9.d * curve_9.d * curve_9.d) < 700 THEN EXP(CAST(table_17.a0 AS DOUBLE PRECISION) + CAST(table_17.a1 AS DOUBLE PRECISION) * curve_9.d + CAST(table_17.a2 AS DOUBLE PRECISION) * curve_9.d * curve_9.d + CAST(table_17.a3 AS DOUBLE PRECISION) * curve_9.d * curve_9.d * curve_9.d) END AS f17_0
  FROM stage_11 AS r
  LEFT JOIN rate_13 ON rate_13.cell = r.c2
  LEFT JOIN rate_16 ON rate_16.cell = r.c5
  LEFT JOIN curve_9 ON curve_9.cell = r.c4
  LEFT JOIN table_17 ON table_17.n0 = curve_9.n
),
-- glass, as text
read_19 AS MATERIALIZED (
  SELECT DISTINCT c6 AS cell, TRIM(c6, '	
                  　') AS label FROM risks
),
-- Who has the cover of glass
stage_20 AS MATERIALIZED (
  SELECT r.*,
    CASE WHEN read_19.label IN ('yes', 'true', '1')
    OR CASE WHEN read_19.label LIKE '%.%0' AND LTRIM(read_19.label, '-.0123456789') = '' THEN RTRIM(RTRIM(read_19.label, '0'), '.')
    WHEN read_19.label LIKE '____-__-___00:00%' AND LTRIM(SUBSTR(read_19.label, 17), ':.+Z0') = '' THEN SUBSTR(read_19.label, 1, 10) ELSE read_19.label END IN ('yes', 'true', '1') THEN 1 ELSE 0 END AS f19_0
  FROM stage_18 AS r
  LEFT JOIN read_19 ON read_19.cell = r.c6
),
-- The premium per policy-year
priced_21 AS MATERIALIZED (
  SELECT c1, c2, c3, c4, c5, c6,
    (756.1900052309775e0 * f10_0)
    + CASE 1 * f19_0 WHEN 1 THEN (149.31342302552397e0 * f17_0) WHEN 0 THEN 0 END AS premium
  FROM stage_20
)
SELECT p.*, q.premium
FROM policies AS p
LEFT JOIN priced_21 AS q
  ON q.c1 = COALESCE(CAST(p."age" AS TEXT), '')
  AND q.c2 = COALESCE(CAST(p."use" AS TEXT), '')
  AND q.c3 = COALESCE(CAST(p."power" AS TEXT), '')
  AND q.c4 = COALESCE(CAST(p."value" AS TEXT), '')
  AND q.c5 = COALESCE(CAST(p."make" AS TEXT), '')
  AND q.c6 = COALESCE(CAST(p."glass" AS TEXT), '')
