-- The tariff nbi of fit-f0ce561b19ac3974, exported by ratefit 0.1.0.
WITH risks AS MATERIALIZED (
  SELECT DISTINCT
    COALESCE(CAST(p."age" AS TEXT), '') AS c1,
    COALESCE(CAST(p."make" AS TEXT), '') AS c2,
    COALESCE(CAST(p."town" AS TEXT), '') AS c3,
    COALESCE(CAST(p."x" AS TEXT), '') AS c4,
    COALESCE(CAST(p."y" AS TEXT), '') AS c5,
    COALESCE(CAST(p."use" AS TEXT), '') AS c6,
    COALESCE(CAST(p."value" AS TEXT), '') AS c7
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
    WHEN x + ABS(x) * 6e-16 < 22.0e0 THEN 2.1227436206316965e0
    WHEN x + ABS(x) * 6e-16 < 24.0e0 THEN 1.9839519633258453e0
    WHEN x + ABS(x) * 6e-16 < 26.0e0 THEN 1.8487219509350037e0
    WHEN x + ABS(x) * 6e-16 < 28.0e0 THEN 1.72187110871537e0
    WHEN x + ABS(x) * 6e-16 < 30.0e0 THEN 1.5895462742976019e0
    WHEN x + ABS(x) * 6e-16 < 32.0e0 THEN 1.4584175799890744e0
    WHEN x + ABS(x) * 6e-16 < 34.0e0 THEN 1.332903148872564e0
    WHEN x + ABS(x) * 6e-16 < 36.0e0 THEN 1.2161636304930907e0
    WHEN x + ABS(x) * 6e-16 < 38.0e0 THEN 1.1201844093175106e0
    WHEN x + ABS(x) * 6e-16 < 40.0e0 THEN 1.0475347460899478e0
    WHEN x + ABS(x) * 6e-16 < 42.0e0 THEN 1.0e0
    WHEN x + ABS(x) * 6e-16 < 44.0e0 THEN 0.9747049937539373e0
    WHEN x + ABS(x) * 6e-16 < 46.0e0 THEN 0.9680485068100114e0
    WHEN x + ABS(x) * 6e-16 < 48.0e0 THEN 0.9730777647321605e0
    WHEN x + ABS(x) * 6e-16 < 50.0e0 THEN 0.985657558117475e0
    WHEN x + ABS(x) * 6e-16 < 52.0e0 THEN 0.9974876085702895e0
    WHEN x + ABS(x) * 6e-16 < 54.0e0 THEN 1.0069839625040085e0
    WHEN x + ABS(x) * 6e-16 < 56.0e0 THEN 1.0139266253011894e0
    WHEN x + ABS(x) * 6e-16 < 58.0e0 THEN 1.0126649768636837e0
    WHEN x + ABS(x) * 6e-16 < 60.0e0 THEN 1.0024424660560556e0
    WHEN x + ABS(x) * 6e-16 < 62.0e0 THEN 0.9791794591084648e0
    WHEN x + ABS(x) * 6e-16 < 64.0e0 THEN 0.9461839939906109e0
    WHEN x + ABS(x) * 6e-16 < 66.0e0 THEN 0.9091798063335208e0
    WHEN x + ABS(x) * 6e-16 < 68.0e0 THEN 0.876012108760178e0
    WHEN x + ABS(x) * 6e-16 < 70.0e0 THEN 0.8493324782405385e0
    WHEN x + ABS(x) * 6e-16 < 72.0e0 THEN 0.8278031581064851e0
    WHEN x + ABS(x) * 6e-16 < 74.0e0 THEN 0.8080697934345478e0
    WHEN x IS NOT NULL THEN 0.7903238187201425e0 END END AS DOUBLE PRECISION) AS n
  FROM read_1 AS v
),
-- make, as text
read_3 AS MATERIALIZED (
  SELECT DISTINCT c2 AS cell, TRIM(c2, '	
                  　') AS label FROM risks
),
-- make
levels_4 (label, n) AS MATERIALIZED (
  VALUES
  ('Alfa', 1.3368640191210888e0),
  ('Bolt', 1.0222509839812342e0),
  ('Cora', 1.5711289081047577e0),
  ('Dune', 0.9022624115639702e0),
  ('Echo', 0.8506019522586026e0),
  ('Set aside', 0.8038260538122981e0),
  ('set aside', 0.7549567803029225e0)
),
-- make
rate_5 AS MATERIALIZED (
  SELECT v.cell, CAST(CASE WHEN v.label = '' THEN NULL ELSE CASE WHEN l.label IS NOT NULL THEN l.n WHEN s.slip IS NULL THEN 1.0e0 END END AS DOUBLE PRECISION) AS n
  FROM read_3 AS v
  LEFT JOIN levels_4 AS l ON l.label = v.label
  LEFT JOIN (SELECT DISTINCT LOWER(REPLACE(REPLACE(REPLACE(REPLACE(label, ' ', ''), '-', ''), '_', ''), '''', '')) || CASE WHEN label LIKE '%-' THEN '-' ELSE '' END AS slip FROM levels_4) AS s ON s.slip = LOWER(REPLACE(REPLACE(REPLACE(REPLACE(v.label, ' ', ''), '-', ''), '_', ''), '''', '')) || CASE WHEN v.label LIKE '%-' THEN '-' ELSE '' END
),
-- town, as text
read_6 AS MATERIALIZED (
  SELECT DISTINCT c3 AS cell, TRIM(c3, '	
                  　') AS label FROM risks
),
-- town
levels_7 (label, n) AS MATERIALIZED (
  VALUES
  ('T00', 0.5887493409148737e0),
  ('T01', 0.9606785331839626e0),
  ('T02', 1.045130740145946e0),
  ('T03', 1.2444576637817484e0),
  ('T04', 0.652225556346487e0),
  ('T05', 0.8391532988406104e0),
  ('T06', 1.082014673648634e0),
  ('T07', 1.2742412522693618e0),
  ('T08', 0.915958918470302e0),
  ('T09', 0.9579662577977355e0),
  ('T10', 1.2185510019184855e0),
  ('T11', 1.4538434255460044e0),
  ('T12', 0.7287432315991815e0),
  ('T13', 0.9730191367167021e0),
  ('T14', 1.072163213243809e0),
  ('T15', 1.2982326995377256e0)
),
-- town
rate_8 AS MATERIALIZED (
  SELECT v.cell, CAST(CASE WHEN v.label = '' THEN NULL ELSE CASE WHEN l.label IS NOT NULL THEN l.n WHEN s.slip IS NULL THEN 1.0e0 END END AS DOUBLE PRECISION) AS n,
    CASE WHEN v.label = '' THEN 0 WHEN l.label IS NULL AND s.slip IS NULL THEN 1 END AS is_new
  FROM read_6 AS v
  LEFT JOIN levels_7 AS l ON l.label = v.label
  LEFT JOIN (SELECT DISTINCT LOWER(label) AS slip FROM levels_7) AS s ON s.slip = LOWER(v.label)
),
-- Areas of town
areas_9 (n, x, y) AS MATERIALIZED (
  VALUES
  (1.082014673648634e0, 20.0e0, 10.0e0),
  (1.045130740145946e0, 20.0e0, 0.0e0),
  (1.2742412522693618e0, 30.0e0, 10.0e0),
  (1.2444576637817484e0, 30.0e0, 0.0e0),
  (1.072163213243809e0, 20.0e0, 30.0e0),
  (1.2185510019184855e0, 20.0e0, 20.0e0),
  (0.7287432315991815e0, 0.0e0, 30.0e0),
  (0.915958918470302e0, 0.0e0, 20.0e0),
  (0.652225556346487e0, 0.0e0, 10.0e0),
  (0.5887493409148737e0, 0.0e0, 0.0e0),
  (0.8391532988406104e0, 10.0e0, 10.0e0),
  (0.9606785331839626e0, 10.0e0, 0.0e0),
  (1.2982326995377256e0, 30.0e0, 30.0e0),
  (1.4538434255460044e0, 30.0e0, 20.0e0),
  (0.9730191367167021e0, 10.0e0, 29.999999999999996e0),
  (0.9579662577977355e0, 10.0e0, 20.0e0)
),
-- x, as number
read_10 AS MATERIALIZED (
  SELECT cell, label, CASE WHEN LTRIM(SUBSTR(size, 1, LENGTH(size) - LENGTH(tail)), '.') <> ''
    AND LENGTH(size) < 100 AND (tail = '' OR LOWER(RTRIM(tail, '0123456789')) IN ('e', 'e+', 'e-')
      AND LENGTH(tail) - LENGTH(RTRIM(tail, '0123456789')) IN (1, 2))
    THEN CAST(label AS DOUBLE PRECISION) END AS x
  FROM (SELECT cell, label, size, CASE WHEN LTRIM(size, '0123456789') LIKE '.%' THEN LTRIM(SUBSTR(LTRIM(size, '0123456789'), 2), '0123456789') ELSE LTRIM(size, '0123456789') END AS tail
  FROM (SELECT cell, label, CASE WHEN SUBSTR(label, 1, 1) IN ('+', '-') THEN SUBSTR(label, 2) ELSE label END AS size
  FROM (SELECT DISTINCT c4 AS cell, TRIM(c4, '	
                  　') AS label FROM risks) AS labels) AS sizes) AS tails
),
-- y, as number
read_11 AS MATERIALIZED (
  SELECT cell, label, CASE WHEN LTRIM(SUBSTR(size, 1, LENGTH(size) - LENGTH(tail)), '.') <> ''
    AND LENGTH(size) < 100 AND (tail = '' OR LOWER(RTRIM(tail, '0123456789')) IN ('e', 'e+', 'e-')
      AND LENGTH(tail) - LENGTH(RTRIM(tail, '0123456789')) IN (1, 2))
    THEN CAST(label AS DOUBLE PRECISION) END AS x
  FROM (SELECT cell, label, size, CASE WHEN LTRIM(size, '0123456789') LIKE '.%' THEN LTRIM(SUBSTR(LTRIM(size, '0123456789'), 2), '0123456789') ELSE LTRIM(size, '0123456789') END AS tail
  FROM (SELECT cell, label, CASE WHEN SUBSTR(label, 1, 1) IN ('+', '-') THEN SUBSTR(label, 2) ELSE label END AS size
  FROM (SELECT DISTINCT c5 AS cell, TRIM(c5, '	
                  　') AS label FROM risks) AS labels) AS sizes) AS tails
),
-- town, with new levels by their coordinates
place_12 AS MATERIALIZED (
  SELECT d.*, CASE WHEN xs.label <> '' AND xs.x IS NULL OR ys.label <> '' AND ys.x IS NULL THEN NULL
    WHEN k.is_new = 1 THEN COALESCE(CAST((SELECT n FROM (SELECT a.n, (a.x - xs.x * 1.0e0) * (a.x - xs.x * 1.0e0) + (a.y - ys.x * 1.0e0) * (a.y - ys.x * 1.0e0) AS distance FROM areas_9 AS a) AS gaps
      WHERE distance <= 62.5e0 ORDER BY distance LIMIT 1) AS DOUBLE PRECISION), k.n) ELSE k.n END AS n
  FROM (SELECT DISTINCT c3, c4, c5 FROM risks) AS d
  LEFT JOIN rate_8 AS k ON k.cell = d.c3
  LEFT JOIN read_10 AS xs ON xs.cell = d.c4
  LEFT JOIN read_11 AS ys ON ys.cell = d.c5
),
-- use, as text
read_13 AS MATERIALIZED (
  SELECT DISTINCT c6 AS cell, TRIM(c6, '	
                  　') AS label FROM risks
),
-- use
levels_14 (label, n) AS MATERIALIZED (
  VALUES
  ('private', 1.0e0),
  ('trade', 1.2619029572400378e0)
),
-- use
rate_15 AS MATERIALIZED (
  SELECT v.cell, CAST(CASE WHEN v.label = '' THEN NULL ELSE l.n END AS DOUBLE PRECISION) AS n
  FROM read_13 AS v
  LEFT JOIN levels_14 AS l ON l.label = v.label
),
-- value, as number
read_16 AS MATERIALIZED (
  SELECT cell, label, CASE WHEN LTRIM(SUBSTR(size, 1, LENGTH(size) - LENGTH(tail)), '.') <> ''
    AND LENGTH(size) < 100 AND (tail = '' OR LOWER(RTRIM(tail, '0123456789')) IN ('e', 'e+', 'e-')
      AND LENGTH(tail) - LENGTH(RTRIM(tail, '0123456789')) IN (1, 2))
    THEN CAST(label AS DOUBLE PRECISION) END AS x
  FROM (SELECT cell, label, size, CASE WHEN LTRIM(size, '0123456789') LIKE '.%' THEN LTRIM(SUBSTR(LTRIM(size, '0123456789'), 2), '0123456789') ELSE LTRIM(size, '0123456789') END AS tail
  FROM (SELECT cell, label, CASE WHEN SUBSTR(label, 1, 1) IN ('+', '-') THEN SUBSTR(label, 2) ELSE label END AS size
  FROM (SELECT DISTINCT c7 AS cell, TRIM(c7, '	
                  　') AS label FROM risks) AS labels) AS sizes) AS tails
),
-- value
curve_17 AS MATERIALIZED (
  SELECT cell, 0 AS n,
    x - 0.0e0 AS d
  FROM (SELECT cell, CASE WHEN x > 0 THEN LN(x) END AS x FROM read_16) AS logs
),
-- value
table_18 (n0, a0, a1) AS MATERIALIZED (
  VALUES
  (0, 0.0e0, 0.30344255168184175e0)
),
-- premium
stage_19 AS MATERIALIZED (
  SELECT r.*,
    rate_2.n
    * rate_5.n
    * place_12.n
    * rate_15.n
    * CASE WHEN ABS(CAST(table_18.a0 AS DOUBLE PRECISION) + CAST(table_18.a1 AS DOUBLE PRECISION) * curve_17.d) < 700 THEN EXP(CAST(table_18.a0 AS DOUBLE PRECISION) + CAST(table_18.a1 AS DOUBLE PRECISION) * curve_17.d) END AS f18_0
  FROM risks AS r
  LEFT JOIN rate_2 ON rate_2.cell = r.c1
  LEFT JOIN rate_5 ON rate_5.cell = r.c2
  LEFT JOIN place_12 ON place_12.c3 = r.c3 AND place_12.c4 = r.c4 AND place_12.c5 = r.c5
  LEFT JOIN rate_15 ON rate_15.cell = r.c6
  LEFT JOIN curve_17 ON curve_17.cell = r.c7
  LEFT JOIN table_18 ON table_18.n0 = curve_17.n
),
-- The premium per policy-year
priced_20 AS MATERIALIZED (
  SELECT c1, c2, c3, c4, c5, c6, c7,
    (36.158668244332475e0 * f18_0) AS premium
  FROM stage_19
)
SELECT p.*, q.premium
FROM policies AS p
LEFT JOIN priced_20 AS q
  ON q.c1 = COALESCE(CAST(p."age" AS TEXT), '')
  AND q.c2 = COALESCE(CAST(p."make" AS TEXT), '')
  AND q.c3 = COALESCE(CAST(p."town" AS TEXT), '')
  AND q.c4 = COALESCE(CAST(p."x" AS TEXT), '')
  AND q.c5 = COALESCE(CAST(p."y" AS TEXT), '')
  AND q.c6 = COALESCE(CAST(p."use" AS TEXT), '')
  AND q.c7 = COALESCE(CAST(p."value" AS TEXT), '')
