-- `@` stands for the schema and the namespace before a name. Every function mirrors a part of the evaluator,
-- and indexes store their results: a change to one is a change of format.

CREATE TABLE @meta (name text PRIMARY KEY, value text NOT NULL);

CREATE TABLE @collections (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name text COLLATE "C" NOT NULL UNIQUE,
    definition text NOT NULL
);

-- The id names an index's relations. A row that the definition does not list is a build under way.
CREATE TABLE @indexes (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    collection bigint NOT NULL REFERENCES @collections ON DELETE CASCADE,
    name text COLLATE "C" NOT NULL,
    ready boolean NOT NULL DEFAULT false,
    UNIQUE (collection, name)
);

-- `seq` becomes visible out of order; `xid` tells a reader which rows are new to it.
CREATE TABLE @changes (
    seq bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    xid xid8 NOT NULL DEFAULT pg_current_xact_id(),
    at text NOT NULL,
    collection text COLLATE "C" NOT NULL,
    id bytea,
    op text NOT NULL,
    rev bigint,
    actor text,
    before text
);
CREATE INDEX ON @changes (xid);
CREATE INDEX ON @changes (collection, id, seq) WHERE before IS NOT NULL;

-- The bytes that a value sorts by.
CREATE FUNCTION @key(v jsonb) RETURNS bytea
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 10 AS $$
DECLARE
    kind text := jsonb_typeof(v);
    nearest float8;
    high float8;
    bits bytea;
    remainder int := 0;
BEGIN
    IF kind = 'string' THEN
        RETURN decode('40', 'hex') || convert_to(v #>> '{}', 'UTF8') || decode('00', 'hex');
    ELSIF kind = 'number' THEN
        nearest := v::float8;
        bits := float8send(nearest);
        IF nearest < 0 THEN
            bits := int8send(~ ('x' || encode(bits, 'hex'))::bit(64)::int8);
        ELSE
            bits := set_byte(bits, 0, get_byte(bits, 0) | 128);
        END IF;
        IF abs(nearest) BETWEEN 9007199254740992::float8 AND 18446744073709551616::float8 THEN
            -- In two halves, because a cast from float8 to numeric keeps only 15 digits.
            high := floor(nearest / 4294967296::float8);
            remainder := v::numeric - high::int8::numeric * 4294967296
                - (nearest - high * 4294967296::float8)::int8;
        END IF;
        RETURN decode('30', 'hex') || bits || substr(int4send(remainder + 32768), 3);
    ELSIF kind = 'null' THEN
        RETURN decode('20', 'hex');
    ELSIF kind = 'boolean' THEN
        RETURN decode('70', 'hex') || boolsend(v::boolean);
    ELSIF kind = 'array' THEN
        SELECT string_agg(@key(e), '' ORDER BY n) INTO bits
        FROM jsonb_array_elements(v) WITH ORDINALITY AS elements (e, n);
        RETURN decode('60', 'hex') || coalesce(bits, '') || decode('00', 'hex');
    END IF;
    SELECT string_agg(
        decode('01', 'hex') || convert_to(k, 'UTF8') || decode('00', 'hex') || @key(e), '' ORDER BY k COLLATE "C"
    ) INTO bits
    FROM jsonb_each(v) AS fields (k, e);
    RETURN decode('50', 'hex') || coalesce(bits, '') || decode('00', 'hex');
END $$;

-- Each place that a path reaches, as NULL where the field is missing. `positions` has -1 for a plain name.
CREATE FUNCTION @places(v jsonb, names text[], positions int[]) RETURNS SETOF jsonb
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE COST 20 ROWS 2 AS $$
DECLARE
    e jsonb;
BEGIN
    FOR i IN 1 .. cardinality(names) LOOP
        IF jsonb_typeof(v) = 'array' THEN
            IF positions[i] >= 0 THEN
                RETURN QUERY SELECT * FROM @places(v -> positions[i], names[i + 1:], positions[i + 1:]);
            END IF;
            FOR e IN SELECT jsonb_array_elements(v) LOOP
                CONTINUE WHEN jsonb_typeof(e) <> 'object' OR (positions[i] >= 0 AND NOT e ? names[i]);
                IF i = cardinality(names) THEN
                    RETURN NEXT e -> names[i];
                ELSE
                    RETURN QUERY SELECT * FROM @places(e -> names[i], names[i + 1:], positions[i + 1:]);
                END IF;
            END LOOP;
            RETURN;
        END IF;
        v := v -> names[i];
    END LOOP;
    RETURN NEXT v;
END $$;

-- The key of a value that may be missing. NULL for an array, or if the key is too long. Indexes call this several
-- times for each row, and every statement costs, so the commonest values take only one.
CREATE FUNCTION @short_key(v jsonb, longest int) RETURNS bytea
LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE COST 10 AS $$
BEGIN
    RETURN CASE jsonb_typeof(v)
        WHEN 'number' THEN CASE WHEN v::numeric BETWEEN 0 AND 4503599627370496
            THEN decode('30', 'hex') || float8send(- v::float8) || decode('8000', 'hex') ELSE @key(v) END
        WHEN 'string' THEN CASE WHEN octet_length(v #>> '{}') + 2 <= longest
            THEN decode('40', 'hex') || convert_to(v #>> '{}', 'UTF8') || decode('00', 'hex') END
        WHEN 'object' THEN CASE WHEN length(@key(v)) <= longest THEN @key(v) END
        WHEN 'array' THEN NULL
        ELSE coalesce(@key(v), decode('20', 'hex'))
    END;
END $$;

-- The key of the one value at a path. NULL if the path meets an array, or if the key is too long.
CREATE FUNCTION @plain(v jsonb, names text[], longest int) RETURNS bytea
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 10 AS $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY names LOOP
        v := v -> name;
        IF jsonb_typeof(v) = 'array' THEN
            RETURN NULL;
        END IF;
    END LOOP;
    RETURN @short_key(v, longest);
END $$;

-- The distinct keys of the values at a path, in order, each cut to a length. An array gives its elements.
CREATE FUNCTION @keys(v jsonb, names text[], positions int[], longest int) RETURNS bytea[]
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 100 AS $$
DECLARE
    only_key bytea := @plain(v, names, longest);
BEGIN
    IF only_key IS NOT NULL THEN
        RETURN ARRAY[only_key];
    END IF;
    RETURN (
        SELECT coalesce(array_agg(DISTINCT k ORDER BY k), ARRAY[decode('20', 'hex')])
        FROM (
            SELECT substr(coalesce(@key(e), decode(CASE WHEN p IS NULL THEN '20' ELSE '10' END, 'hex')), 1, longest)
            FROM @places(v, names, positions) AS p
            LEFT JOIN LATERAL jsonb_array_elements(
                CASE WHEN jsonb_typeof(p) = 'array' THEN p WHEN p IS NOT NULL THEN jsonb_build_array(p) END
            ) AS e ON true
        ) AS found (k)
    );
END $$;

-- The key that a document sorts by at a path: of several, the one that comes first.
CREATE FUNCTION @sort_key(v jsonb, names text[], positions int[], descending boolean) RETURNS bytea
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 20 AS $$
DECLARE
    all_keys bytea[] := @keys(v, names, positions, 1000000000);
BEGIN
    RETURN all_keys[CASE WHEN descending THEN cardinality(all_keys) ELSE 1 END];
END $$;

-- The value of "$path" in an expression, where an array on the way gives an array of values.
CREATE FUNCTION @field(v jsonb, names text[]) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE COST 10 AS $$
BEGIN
    FOR i IN 1 .. cardinality(names) LOOP
        IF jsonb_typeof(v) = 'array' THEN
            RETURN (
                SELECT coalesce(jsonb_agg(inner_value ORDER BY n), '[]')
                FROM jsonb_array_elements(v) WITH ORDINALITY AS elements (e, n), @field(e, names[i:]) AS inner_value
                WHERE jsonb_typeof(e) = 'object' AND inner_value IS NOT NULL
            );
        END IF;
        v := v -> names[i];
    END LOOP;
    RETURN v;
END $$;
