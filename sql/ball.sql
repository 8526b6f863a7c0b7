-- Uniform draws from the unit ball. They depend only on (seed, id, draw) and on DuckDB's hash
-- function, which may change between its releases.

-- The k-th uniform number in (0, 1) of a stream.
CREATE OR REPLACE TEMP MACRO qps_uniform(stream, k) AS
    ((hash(xor(stream, hash(k::BIGINT + 1))) >> 12)::DOUBLE + 0.5) / 4503599627370496;

-- The k-th standard normal number of a stream, by Box and Muller's method.
CREATE OR REPLACE TEMP MACRO qps_normal(stream, k) AS
    sqrt(-2 * ln(qps_uniform(stream, 2 * k))) * cos(2 * pi() * qps_uniform(stream, 2 * k + 1));

-- One point of the unit ball in p dimensions, as a list. It is the first p of p + 2 normals that
-- are scaled to length one (Narita and Yata, 2021, appendix A.5).
CREATE OR REPLACE TEMP MACRO qps_ball(id, draw, p, seed := 0) AS
    -- A list of one item, and a lambda over it, give a value a name so that it is worked out once.
    list_transform(
        [list_transform(
            range(p + 2),
            lambda qps_k: qps_normal(
                hash(xor(hash(xor(hash(id), hash(seed::BIGINT + 1) >> 1)), hash(-draw::BIGINT - 1))),
                qps_k
            )
        )],
        lambda qps_all: list_transform(
            qps_all[1:p], lambda qps_one: qps_one / sqrt(list_dot_product(qps_all, qps_all))
        )
    )[1];
