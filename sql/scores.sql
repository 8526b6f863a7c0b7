-- Quasi propensity scores. Load ball.sql first.

-- Each row of a table, `draws` times, with a point near it in the list `draw`.
--   source  the table's or view's name, as a string
--   id      a column that is unique; with `seed`, it fixes the row's draws
--   inputs  a list of the columns that move, such as [income, age]
--   delta   the ball's radius, in standard deviations
-- A missing input (NULL or NaN) stays missing, and that row's ball loses the dimension.
-- A column of the source that has the name of one made here is left out, or it would be read in
-- that one's place. It can still be the id or an input.
CREATE OR REPLACE TEMP MACRO qps_draws(source, id, inputs, delta, draws := 1000, seed := 0) AS TABLE
    WITH qps_rows AS (
        SELECT
            COLUMNS(lambda qps_name: lower(qps_name) NOT IN (
                'draw', 'qps_id', 'qps_number', 'qps_centre', 'qps_scale', 'qps_offset'
            )),
            id AS qps_id,
            list_transform(inputs::DOUBLE[], lambda qps_x: nullif(qps_x, 'nan'::DOUBLE)) AS qps_centre
        FROM query_table(source)
    ),
    qps_scales AS (
        SELECT list(qps_sd ORDER BY qps_axis) AS qps_scale
        FROM (
            SELECT qps_axis, stddev_pop(qps_x) AS qps_sd
            FROM (
                SELECT unnest(qps_centre) AS qps_x, generate_subscripts(qps_centre, 1) AS qps_axis
                FROM qps_rows
            )
            GROUP BY qps_axis
        )
    ),
    qps_offsets AS (
        SELECT *, qps_ball(qps_id, qps_number, list_count(qps_centre), seed := seed) AS qps_offset
        FROM qps_rows, qps_scales, range(draws) AS qps_numbers(qps_number)
    )
    SELECT
        * EXCLUDE (qps_centre, qps_scale, qps_offset),
        list_transform(
            qps_centre,
            lambda qps_x, qps_axis: qps_x + qps_scale[qps_axis] * CASE
                WHEN delta > 0 THEN delta * qps_offset[list_count(qps_centre[1:qps_axis])]
                ELSE error('delta must be positive')
            END
        ) AS draw
    FROM qps_offsets;

-- One row for each id: `qps_id`, and its score in `qps`.
--   rule  a condition or a probability. It reads the moving inputs as draw[1], draw[2], ... and
--         any fixed input by its name.
-- The score is NULL where the rule is NULL for some draw.
CREATE OR REPLACE TEMP MACRO qps_scores(source, id, inputs, rule, delta, draws := 1000, seed := 0) AS TABLE
    SELECT
        qps_id,
        CASE
            WHEN count(*) > draws THEN error('id must be unique')
            WHEN min(qps_answer) < 0 OR max(qps_answer) > 1 THEN error('the rule must lie in [0, 1]')
            -- Where all answers agree, the score is that answer and not a rounded mean.
            WHEN count(qps_answer) = draws
                THEN least(greatest(avg(qps_answer), min(qps_answer)), max(qps_answer))
        END AS qps
    FROM (
        SELECT qps_id, (rule)::DOUBLE AS qps_answer
        FROM qps_draws(source, id, inputs, delta, draws := draws, seed := seed)
    )
    GROUP BY qps_id;
