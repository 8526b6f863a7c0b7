-- A whole study in DuckDB, with no Python. Load the macros first:
--   duckdb -c ".read sql/ball.sql" -c ".read sql/scores.sql" -c ".read sql/iv.sql" -c ".read examples/macros.sql"

-- Simulated applicants. A grant, whose effect is 2, is offered for low income and high need.
CREATE TEMP TABLE applicants AS
SELECT
    id,
    30000 + 8000 * qps_normal(hash(id), 0) AS income,
    50 + 10 * qps_normal(hash(id), 1) AS need,
    qps_normal(hash(id), 2) AS motive,
    income <= 30000 AND need >= 45 AS offered,
    2.5 * offered::INT + motive > 1.5 AS granted,
    2 * granted::INT + income / 30000 + motive + qps_normal(hash(id), 3) AS outcome
FROM range(10000) AS ids(id);

CREATE TEMP TABLE scored AS
SELECT *
FROM applicants
JOIN qps_scores(
    'applicants', id, [income, need], draw[1] <= 30000 AND draw[2] >= 45, 0.2, draws := 200
) ON id = qps_id;

SELECT * FROM qps_iv('scored', outcome, granted, offered, qps);
