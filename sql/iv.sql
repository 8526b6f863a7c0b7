-- Two-stage least squares on the rows with 0 < score < 1, controlling for the score.
--   source  the table's or view's name, as a string
--   y, d, z, score  the outcome, treatment, recommendation and score
-- It gives one row: the effect, its robust (HC0) standard error, the first stage, and what became
-- of every row. The effect is NULL if z does not move d among the kept rows.
--
-- Once the intercept and the score are taken out of y, d and z (Frisch, Waugh and Lovell), the
-- effect is sum(z y) / sum(z d), and its variance is sum((z e)^2) / sum(z d)^2 for the residual e.
CREATE OR REPLACE TEMP MACRO qps_iv(source, y, d, z, score) AS TABLE
    WITH qps_all AS (
        SELECT
            nullif((y)::DOUBLE, 'nan'::DOUBLE) AS qps_y,
            nullif((d)::DOUBLE, 'nan'::DOUBLE) AS qps_d,
            nullif((z)::DOUBLE, 'nan'::DOUBLE) AS qps_z,
            nullif((score)::DOUBLE, 'nan'::DOUBLE) AS qps_p
        FROM query_table(source)
    ),
    qps_kept AS (
        SELECT * FROM qps_all WHERE qps_p > 0 AND qps_p < 1 AND qps_y + qps_d + qps_z IS NOT NULL
    ),
    qps_lines AS (
        SELECT
            avg(qps_p) AS mean_p, avg(qps_y) AS mean_y, avg(qps_d) AS mean_d, avg(qps_z) AS mean_z,
            -- A score that is the same for all rows has no slope.
            if(max(qps_p) - min(qps_p) > 1e-12, regr_slope(qps_y, qps_p), 0) AS slope_y,
            if(max(qps_p) - min(qps_p) > 1e-12, regr_slope(qps_d, qps_p), 0) AS slope_d,
            if(max(qps_p) - min(qps_p) > 1e-12, regr_slope(qps_z, qps_p), 0) AS slope_z
        FROM qps_kept
    ),
    qps_rests AS (
        SELECT
            qps_y - mean_y - slope_y * (qps_p - mean_p) AS rest_y,
            qps_d - mean_d - slope_d * (qps_p - mean_p) AS rest_d,
            qps_z - mean_z - slope_z * (qps_p - mean_p) AS rest_z
        FROM qps_kept, qps_lines
    ),
    qps_fit AS (
        SELECT
            count(*) AS used,
            if(abs(corr(rest_z, rest_d)) BETWEEN 1e-7 AND 2, sum(rest_z * rest_d), NULL) AS moved,
            sum(rest_z * rest_y) / moved AS effect,
            moved / sum(rest_z * rest_z) AS stage
        FROM qps_rests
    )
    SELECT
        effect AS estimate,
        (SELECT sqrt(sum((rest_z * (rest_y - effect * rest_d)) ** 2)) FROM qps_rests) / abs(moved)
            AS std_error,
        stage AS first_stage,
        used AS nobs,
        n_total,
        n_score_0,
        n_score_1,
        n_total - n_score_0 - n_score_1 - used AS n_missing
    FROM qps_fit, (
        SELECT
            count(*) AS n_total,
            count(*) FILTER (qps_p = 0) AS n_score_0,
            count(*) FILTER (qps_p = 1) AS n_score_1
        FROM qps_all
    );
