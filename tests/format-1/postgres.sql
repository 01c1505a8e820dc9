--
-- PostgreSQL database dump
--

\restrict WqpqcYIz4HjN1MClh3VsHXooCXUg4G36sOCAnrOKZKW2dZWB8AS2rcJ3AIwO8sc

-- Dumped from database version 15.18 (Debian 15.18-0+deb12u1)
-- Dumped by pg_dump version 15.18 (Debian 15.18-0+deb12u1)

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

--
-- Name: drey_field(jsonb, text[]); Type: FUNCTION; Schema: public; Owner: -
--

CREATE FUNCTION public.drey_field(v jsonb, names text[]) RETURNS jsonb
    LANGUAGE plpgsql IMMUTABLE STRICT COST 10 PARALLEL SAFE
    AS $$
BEGIN
    FOR i IN 1 .. cardinality(names) LOOP
        IF jsonb_typeof(v) = 'array' THEN
            RETURN (
                SELECT coalesce(jsonb_agg(inner_value ORDER BY n), '[]')
                FROM jsonb_array_elements(v) WITH ORDINALITY AS elements (e, n), "public"."drey_field"(e, names[i:]) AS inner_value
                WHERE jsonb_typeof(e) = 'object' AND inner_value IS NOT NULL
            );
        END IF;
        v := v -> names[i];
    END LOOP;
    RETURN v;
END $$;


--
-- Name: drey_i00000004_keep(); Type: FUNCTION; Schema: public; Owner: -
--

CREATE FUNCTION public.drey_i00000004_keep() RETURNS trigger
    LANGUAGE plpgsql
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET enable_seqscan TO 'off'
    AS $$BEGIN IF TG_OP = 'INSERT' THEN INSERT INTO "public"."drey_i00000004_keys" SELECT * FROM (SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'isbn']::text[], '{-1}'::int[], 1000000000) AS list0 FROM new_rows WHERE ((EXISTS (SELECT FROM "public"."drey_places"(doc, ARRAY[E'isbn']::text[], '{-1}'::int[]) p WHERE p IS NOT NULL))) OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND true) taken ORDER BY hash; ELSIF TG_OP = 'DELETE' THEN DELETE FROM "public"."drey_i00000004_keys" k USING (SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'isbn']::text[], '{-1}'::int[], 1000000000) AS list0 FROM old_rows WHERE ((EXISTS (SELECT FROM "public"."drey_places"(doc, ARRAY[E'isbn']::text[], '{-1}'::int[]) p WHERE p IS NOT NULL))) OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND true) gone WHERE k.hash = gone.hash AND k.id = gone.id; ELSE DELETE FROM "public"."drey_i00000004_keys" k USING (SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'isbn']::text[], '{-1}'::int[], 1000000000) AS list0 FROM old_rows WHERE ((EXISTS (SELECT FROM "public"."drey_places"(doc, ARRAY[E'isbn']::text[], '{-1}'::int[]) p WHERE p IS NOT NULL))) OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND true EXCEPT SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'isbn']::text[], '{-1}'::int[], 1000000000) AS list0 FROM new_rows WHERE ((EXISTS (SELECT FROM "public"."drey_places"(doc, ARRAY[E'isbn']::text[], '{-1}'::int[]) p WHERE p IS NOT NULL))) OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND true) gone WHERE k.hash = gone.hash AND k.id = gone.id; INSERT INTO "public"."drey_i00000004_keys" SELECT * FROM (SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'isbn']::text[], '{-1}'::int[], 1000000000) AS list0 FROM new_rows WHERE ((EXISTS (SELECT FROM "public"."drey_places"(doc, ARRAY[E'isbn']::text[], '{-1}'::int[]) p WHERE p IS NOT NULL))) OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND true EXCEPT SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'isbn']::text[], '{-1}'::int[], 1000000000) AS list0 FROM old_rows WHERE ((EXISTS (SELECT FROM "public"."drey_places"(doc, ARRAY[E'isbn']::text[], '{-1}'::int[]) p WHERE p IS NOT NULL))) OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND true) taken ORDER BY hash; END IF; RETURN NULL; END$$;


--
-- Name: drey_i00000005_keep(); Type: FUNCTION; Schema: public; Owner: -
--

CREATE FUNCTION public.drey_i00000005_keep() RETURNS trigger
    LANGUAGE plpgsql
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET enable_seqscan TO 'off'
    AS $$BEGIN IF TG_OP = 'INSERT' THEN INSERT INTO "public"."drey_i00000005_keys" SELECT * FROM (SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'tags']::text[], '{-1}'::int[], 1000000000) AS list0 FROM new_rows WHERE true OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND (key0 NOT IN (decode('20', 'hex'), decode('10', 'hex')))) taken ORDER BY hash; ELSIF TG_OP = 'DELETE' THEN DELETE FROM "public"."drey_i00000005_keys" k USING (SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'tags']::text[], '{-1}'::int[], 1000000000) AS list0 FROM old_rows WHERE true OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND (key0 NOT IN (decode('20', 'hex'), decode('10', 'hex')))) gone WHERE k.hash = gone.hash AND k.id = gone.id; ELSE DELETE FROM "public"."drey_i00000005_keys" k USING (SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'tags']::text[], '{-1}'::int[], 1000000000) AS list0 FROM old_rows WHERE true OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND (key0 NOT IN (decode('20', 'hex'), decode('10', 'hex'))) EXCEPT SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'tags']::text[], '{-1}'::int[], 1000000000) AS list0 FROM new_rows WHERE true OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND (key0 NOT IN (decode('20', 'hex'), decode('10', 'hex')))) gone WHERE k.hash = gone.hash AND k.id = gone.id; INSERT INTO "public"."drey_i00000005_keys" SELECT * FROM (SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'tags']::text[], '{-1}'::int[], 1000000000) AS list0 FROM new_rows WHERE true OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND (key0 NOT IN (decode('20', 'hex'), decode('10', 'hex'))) EXCEPT SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'tags']::text[], '{-1}'::int[], 1000000000) AS list0 FROM old_rows WHERE true OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND (key0 NOT IN (decode('20', 'hex'), decode('10', 'hex')))) taken ORDER BY hash; END IF; RETURN NULL; END$$;


--
-- Name: drey_i00000015_keep(); Type: FUNCTION; Schema: public; Owner: -
--

CREATE FUNCTION public.drey_i00000015_keep() RETURNS trigger
    LANGUAGE plpgsql
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET enable_seqscan TO 'off'
    AS $$BEGIN IF TG_OP = 'INSERT' THEN INSERT INTO "public"."drey_i00000015_keys" SELECT * FROM (SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'slug']::text[], '{-1}'::int[], 1000000000) AS list0 FROM new_rows WHERE true OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND (key0 NOT IN (decode('20', 'hex'), decode('10', 'hex')))) taken ORDER BY hash; ELSIF TG_OP = 'DELETE' THEN DELETE FROM "public"."drey_i00000015_keys" k USING (SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'slug']::text[], '{-1}'::int[], 1000000000) AS list0 FROM old_rows WHERE true OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND (key0 NOT IN (decode('20', 'hex'), decode('10', 'hex')))) gone WHERE k.hash = gone.hash AND k.id = gone.id; ELSE DELETE FROM "public"."drey_i00000015_keys" k USING (SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'slug']::text[], '{-1}'::int[], 1000000000) AS list0 FROM old_rows WHERE true OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND (key0 NOT IN (decode('20', 'hex'), decode('10', 'hex'))) EXCEPT SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'slug']::text[], '{-1}'::int[], 1000000000) AS list0 FROM new_rows WHERE true OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND (key0 NOT IN (decode('20', 'hex'), decode('10', 'hex')))) gone WHERE k.hash = gone.hash AND k.id = gone.id; INSERT INTO "public"."drey_i00000015_keys" SELECT * FROM (SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'slug']::text[], '{-1}'::int[], 1000000000) AS list0 FROM new_rows WHERE true OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND (key0 NOT IN (decode('20', 'hex'), decode('10', 'hex'))) EXCEPT SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'slug']::text[], '{-1}'::int[], 1000000000) AS list0 FROM old_rows WHERE true OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND (key0 NOT IN (decode('20', 'hex'), decode('10', 'hex')))) taken ORDER BY hash; END IF; RETURN NULL; END$$;


--
-- Name: drey_i00000019_keep(); Type: FUNCTION; Schema: public; Owner: -
--

CREATE FUNCTION public.drey_i00000019_keep() RETURNS trigger
    LANGUAGE plpgsql
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET enable_seqscan TO 'off'
    AS $$BEGIN IF TG_OP = 'INSERT' THEN INSERT INTO "public"."drey_i00000019_keys" SELECT * FROM (SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'email']::text[], '{-1}'::int[], 1000000000) AS list0 FROM new_rows WHERE true OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND true) taken ORDER BY hash; ELSIF TG_OP = 'DELETE' THEN DELETE FROM "public"."drey_i00000019_keys" k USING (SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'email']::text[], '{-1}'::int[], 1000000000) AS list0 FROM old_rows WHERE true OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND true) gone WHERE k.hash = gone.hash AND k.id = gone.id; ELSE DELETE FROM "public"."drey_i00000019_keys" k USING (SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'email']::text[], '{-1}'::int[], 1000000000) AS list0 FROM old_rows WHERE true OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND true EXCEPT SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'email']::text[], '{-1}'::int[], 1000000000) AS list0 FROM new_rows WHERE true OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND true) gone WHERE k.hash = gone.hash AND k.id = gone.id; INSERT INTO "public"."drey_i00000019_keys" SELECT * FROM (SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'email']::text[], '{-1}'::int[], 1000000000) AS list0 FROM new_rows WHERE true OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND true EXCEPT SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'email']::text[], '{-1}'::int[], 1000000000) AS list0 FROM old_rows WHERE true OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND true) taken ORDER BY hash; END IF; RETURN NULL; END$$;


--
-- Name: drey_i00000024_keep(); Type: FUNCTION; Schema: public; Owner: -
--

CREATE FUNCTION public.drey_i00000024_keep() RETURNS trigger
    LANGUAGE plpgsql
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    SET enable_seqscan TO 'off'
    AS $$BEGIN IF TG_OP = 'INSERT' THEN INSERT INTO "public"."drey_i00000024_keys" SELECT * FROM (SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'unique']::text[], '{-1}'::int[], 1000000000) AS list0 FROM new_rows WHERE ((EXISTS (SELECT FROM "public"."drey_places"(doc, ARRAY[E'unique']::text[], '{-1}'::int[]) p WHERE p IS NOT NULL))) OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND true) taken ORDER BY hash; ELSIF TG_OP = 'DELETE' THEN DELETE FROM "public"."drey_i00000024_keys" k USING (SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'unique']::text[], '{-1}'::int[], 1000000000) AS list0 FROM old_rows WHERE ((EXISTS (SELECT FROM "public"."drey_places"(doc, ARRAY[E'unique']::text[], '{-1}'::int[]) p WHERE p IS NOT NULL))) OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND true) gone WHERE k.hash = gone.hash AND k.id = gone.id; ELSE DELETE FROM "public"."drey_i00000024_keys" k USING (SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'unique']::text[], '{-1}'::int[], 1000000000) AS list0 FROM old_rows WHERE ((EXISTS (SELECT FROM "public"."drey_places"(doc, ARRAY[E'unique']::text[], '{-1}'::int[]) p WHERE p IS NOT NULL))) OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND true EXCEPT SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'unique']::text[], '{-1}'::int[], 1000000000) AS list0 FROM new_rows WHERE ((EXISTS (SELECT FROM "public"."drey_places"(doc, ARRAY[E'unique']::text[], '{-1}'::int[]) p WHERE p IS NOT NULL))) OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND true) gone WHERE k.hash = gone.hash AND k.id = gone.id; INSERT INTO "public"."drey_i00000024_keys" SELECT * FROM (SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'unique']::text[], '{-1}'::int[], 1000000000) AS list0 FROM new_rows WHERE ((EXISTS (SELECT FROM "public"."drey_places"(doc, ARRAY[E'unique']::text[], '{-1}'::int[]) p WHERE p IS NOT NULL))) OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND true EXCEPT SELECT sha256(key0) AS hash, id FROM (SELECT id, "public"."drey_keys"(doc, ARRAY[E'unique']::text[], '{-1}'::int[], 1000000000) AS list0 FROM old_rows WHERE ((EXISTS (SELECT FROM "public"."drey_places"(doc, ARRAY[E'unique']::text[], '{-1}'::int[]) p WHERE p IS NOT NULL))) OFFSET 0) lists, unnest(list0) key0 WHERE 1 / (cardinality(list0)::numeric <= greatest(10000, cardinality(list0)::numeric))::int = 1 AND true) taken ORDER BY hash; END IF; RETURN NULL; END$$;


--
-- Name: drey_key(jsonb); Type: FUNCTION; Schema: public; Owner: -
--

CREATE FUNCTION public.drey_key(v jsonb) RETURNS bytea
    LANGUAGE plpgsql IMMUTABLE STRICT COST 10 PARALLEL SAFE
    AS $$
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
        SELECT string_agg("public"."drey_key"(e), '' ORDER BY n) INTO bits
        FROM jsonb_array_elements(v) WITH ORDINALITY AS elements (e, n);
        RETURN decode('60', 'hex') || coalesce(bits, '') || decode('00', 'hex');
    END IF;
    SELECT string_agg(
        decode('01', 'hex') || convert_to(k, 'UTF8') || decode('00', 'hex') || "public"."drey_key"(e), '' ORDER BY k COLLATE "C"
    ) INTO bits
    FROM jsonb_each(v) AS fields (k, e);
    RETURN decode('50', 'hex') || coalesce(bits, '') || decode('00', 'hex');
END $$;


--
-- Name: drey_keys(jsonb, text[], integer[], integer); Type: FUNCTION; Schema: public; Owner: -
--

CREATE FUNCTION public.drey_keys(v jsonb, names text[], positions integer[], longest integer) RETURNS bytea[]
    LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE
    AS $$
DECLARE
    only_key bytea := "public"."drey_plain"(v, names, longest);
BEGIN
    IF only_key IS NOT NULL THEN
        RETURN ARRAY[only_key];
    END IF;
    RETURN (
        SELECT coalesce(array_agg(DISTINCT k ORDER BY k), ARRAY[decode('20', 'hex')])
        FROM (
            SELECT substr(coalesce("public"."drey_key"(e), decode(CASE WHEN p IS NULL THEN '20' ELSE '10' END, 'hex')), 1, longest)
            FROM "public"."drey_places"(v, names, positions) AS p
            LEFT JOIN LATERAL jsonb_array_elements(
                CASE WHEN jsonb_typeof(p) = 'array' THEN p WHEN p IS NOT NULL THEN jsonb_build_array(p) END
            ) AS e ON true
        ) AS found (k)
    );
END $$;


--
-- Name: drey_places(jsonb, text[], integer[]); Type: FUNCTION; Schema: public; Owner: -
--

CREATE FUNCTION public.drey_places(v jsonb, names text[], positions integer[]) RETURNS SETOF jsonb
    LANGUAGE plpgsql IMMUTABLE COST 20 ROWS 2 PARALLEL SAFE
    AS $$
DECLARE
    e jsonb;
BEGIN
    FOR i IN 1 .. cardinality(names) LOOP
        IF jsonb_typeof(v) = 'array' THEN
            IF positions[i] >= 0 THEN
                RETURN QUERY SELECT * FROM "public"."drey_places"(v -> positions[i], names[i + 1:], positions[i + 1:]);
            END IF;
            FOR e IN SELECT jsonb_array_elements(v) LOOP
                CONTINUE WHEN jsonb_typeof(e) <> 'object' OR (positions[i] >= 0 AND NOT e ? names[i]);
                IF i = cardinality(names) THEN
                    RETURN NEXT e -> names[i];
                ELSE
                    RETURN QUERY SELECT * FROM "public"."drey_places"(e -> names[i], names[i + 1:], positions[i + 1:]);
                END IF;
            END LOOP;
            RETURN;
        END IF;
        v := v -> names[i];
    END LOOP;
    RETURN NEXT v;
END $$;


--
-- Name: drey_plain(jsonb, text[], integer); Type: FUNCTION; Schema: public; Owner: -
--

CREATE FUNCTION public.drey_plain(v jsonb, names text[], longest integer) RETURNS bytea
    LANGUAGE plpgsql IMMUTABLE STRICT COST 10 PARALLEL SAFE
    AS $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY names LOOP
        v := v -> name;
        IF jsonb_typeof(v) = 'array' THEN
            RETURN NULL;
        END IF;
    END LOOP;
    RETURN "public"."drey_short_key"(v, longest);
END $$;


--
-- Name: drey_short_key(jsonb, integer); Type: FUNCTION; Schema: public; Owner: -
--

CREATE FUNCTION public.drey_short_key(v jsonb, longest integer) RETURNS bytea
    LANGUAGE plpgsql IMMUTABLE COST 10 PARALLEL SAFE
    AS $$
BEGIN
    RETURN CASE jsonb_typeof(v)
        WHEN 'number' THEN CASE WHEN v::numeric BETWEEN 0 AND 4503599627370496
            THEN decode('30', 'hex') || float8send(- v::float8) || decode('8000', 'hex') ELSE "public"."drey_key"(v) END
        WHEN 'string' THEN CASE WHEN octet_length(v #>> '{}') + 2 <= longest
            THEN decode('40', 'hex') || convert_to(v #>> '{}', 'UTF8') || decode('00', 'hex') END
        WHEN 'object' THEN CASE WHEN length("public"."drey_key"(v)) <= longest THEN "public"."drey_key"(v) END
        WHEN 'array' THEN NULL
        ELSE coalesce("public"."drey_key"(v), decode('20', 'hex'))
    END;
END $$;


--
-- Name: drey_sort_key(jsonb, text[], integer[], boolean); Type: FUNCTION; Schema: public; Owner: -
--

CREATE FUNCTION public.drey_sort_key(v jsonb, names text[], positions integer[], descending boolean) RETURNS bytea
    LANGUAGE plpgsql IMMUTABLE STRICT COST 20 PARALLEL SAFE
    AS $$
DECLARE
    all_keys bytea[] := "public"."drey_keys"(v, names, positions, 1000000000);
BEGIN
    RETURN all_keys[CASE WHEN descending THEN cardinality(all_keys) ELSE 1 END];
END $$;


SET default_tablespace = '';

SET default_table_access_method = heap;

--
-- Name: drey__Values; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public."drey__Values" (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey___audit.entries; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public."drey___audit.entries" (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey___auth.attempts; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public."drey___auth.attempts" (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey___auth.credentials; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public."drey___auth.credentials" (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey___auth.sessions; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public."drey___auth.sessions" (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey___auth.tokens; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public."drey___auth.tokens" (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey___auth.users; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public."drey___auth.users" (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey___files.chunks; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public."drey___files.chunks" (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey___files.contents; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public."drey___files.contents" (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey___files.holds; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public."drey___files.holds" (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey___files.objects; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public."drey___files.objects" (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey___files.records; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public."drey___files.records" (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey___files.store; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public."drey___files.store" (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey___history.books; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public."drey___history.books" (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey___history.pages; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public."drey___history.pages" (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey___jobs.records; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public."drey___jobs.records" (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey___jobs.schedules; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public."drey___jobs.schedules" (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey___migrations; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.drey___migrations (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey___settings; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.drey___settings (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey___web.secrets; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public."drey___web.secrets" (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey___web.sessions; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public."drey___web.sessions" (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey___webhooks.places; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public."drey___webhooks.places" (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey__books; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.drey__books (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey__loans; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.drey__loans (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey__offers; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.drey__offers (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey__openings; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.drey__openings (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey__orders; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.drey__orders (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey__pages; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.drey__pages (
    id bytea NOT NULL,
    twin bigint,
    doc jsonb NOT NULL,
    terms tsvector,
    terms_of bigint
);


--
-- Name: drey_changes; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.drey_changes (
    seq bigint NOT NULL,
    xid xid8 DEFAULT pg_current_xact_id() NOT NULL,
    at text NOT NULL,
    collection text NOT NULL COLLATE pg_catalog."C",
    id bytea,
    op text NOT NULL,
    rev bigint,
    actor text,
    before text
);


--
-- Name: drey_changes_seq_seq; Type: SEQUENCE; Schema: public; Owner: -
--

ALTER TABLE public.drey_changes ALTER COLUMN seq ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.drey_changes_seq_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: drey_collections; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.drey_collections (
    id bigint NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C",
    definition text NOT NULL
);


--
-- Name: drey_collections_id_seq; Type: SEQUENCE; Schema: public; Owner: -
--

ALTER TABLE public.drey_collections ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.drey_collections_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: drey_i00000004_keys; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.drey_i00000004_keys (
    hash bytea NOT NULL,
    id bytea NOT NULL
);


--
-- Name: drey_i00000005_keys; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.drey_i00000005_keys (
    hash bytea NOT NULL,
    id bytea NOT NULL
);


--
-- Name: drey_i00000015_keys; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.drey_i00000015_keys (
    hash bytea NOT NULL,
    id bytea NOT NULL
);


--
-- Name: drey_i00000019_keys; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.drey_i00000019_keys (
    hash bytea NOT NULL,
    id bytea NOT NULL
);


--
-- Name: drey_i00000024_keys; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.drey_i00000024_keys (
    hash bytea NOT NULL,
    id bytea NOT NULL
);


--
-- Name: drey_indexes; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.drey_indexes (
    id bigint NOT NULL,
    collection bigint NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C",
    ready boolean DEFAULT false NOT NULL
);


--
-- Name: drey_indexes_id_seq; Type: SEQUENCE; Schema: public; Owner: -
--

ALTER TABLE public.drey_indexes ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.drey_indexes_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);


--
-- Name: drey_meta; Type: TABLE; Schema: public; Owner: -
--

CREATE TABLE public.drey_meta (
    name text NOT NULL,
    value text NOT NULL
);


--
-- Data for Name: drey__Values; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public."drey__Values" (id, twin, doc, terms, terms_of) FROM stdin;
\\x3080000000000000008000	0	{"_id": 0, "_rev": 1, "long": "", "value": null, "_created_at": "2026-12-24T17:27:37.506093Z", "_updated_at": "2026-12-24T17:27:37.506093Z"}	\N	\N
\\x30bff00000000000008000	1	{"_id": 1, "_rev": 1, "long": "xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx", "value": true, "_created_at": "2026-12-24T17:27:37.513250Z", "_updated_at": "2026-12-24T17:27:37.513250Z"}	\N	\N
\\x30c0000000000000008000	2	{"_id": 2, "_rev": 1, "long": "xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx", "value": -0.5, "_created_at": "2026-12-24T17:27:37.515655Z", "_updated_at": "2026-12-24T17:27:37.515655Z"}	\N	\N
\\x30c0080000000000008000	3	{"_id": 3, "_rev": 1, "long": "xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx", "value": 1.0, "_created_at": "2026-12-24T17:27:37.517167Z", "_updated_at": "2026-12-24T17:27:37.517167Z"}	\N	\N
\\x30c0100000000000008000	4	{"_id": 4, "_rev": 1, "long": "xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx", "value": 1000000000000000052504760255204420248704468581108159154915854115511802457988908195786371375080447864043704443832883878176942523235360430575644792184786706982848387200926575803737830233794788090059368953234970799945081119038967640880074652742780142494579258788820056842838115669472196386865459400540160.0, "_created_at": "2026-12-24T17:27:37.518425Z", "_updated_at": "2026-12-24T17:27:37.518425Z"}	\N	\N
\\x30c0140000000000008000	5	{"_id": 5, "_rev": 1, "long": "xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx", "value": -9223372036854775808, "_created_at": "2026-12-24T17:27:37.519315Z", "_updated_at": "2026-12-24T17:27:37.519315Z"}	\N	\N
\\x30c0180000000000008000	6	{"_id": 6, "_rev": 1, "long": "xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx", "value": 18446744073709551615, "_created_at": "2026-12-24T17:27:37.520223Z", "_updated_at": "2026-12-24T17:27:37.520223Z"}	\N	\N
\\x30c01c0000000000008000	7	{"_id": 7, "_rev": 1, "long": "xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx", "value": "", "_created_at": "2026-12-24T17:27:37.521063Z", "_updated_at": "2026-12-24T17:27:37.521063Z"}	\N	\N
\\x30c0200000000000008000	8	{"_id": 8, "_rev": 1, "long": "xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx", "value": "é 北京 🦊", "_created_at": "2026-12-24T17:27:37.522512Z", "_updated_at": "2026-12-24T17:27:37.522512Z"}	\N	\N
\\x30c0220000000000008000	9	{"_id": 9, "_rev": 1, "long": "xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx", "value": [[1], []], "_created_at": "2026-12-24T17:27:37.523405Z", "_updated_at": "2026-12-24T17:27:37.523405Z"}	\N	\N
\\x30c0240000000000008000	10	{"_id": 10, "_rev": 1, "long": "xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx", "value": {"a": {}, "b": 1}, "_created_at": "2026-12-24T17:27:37.524231Z", "_updated_at": "2026-12-24T17:27:37.524231Z"}	\N	\N
\\x40412f622ec3bc00	\N	{"_id": "A/b.ü", "_rev": 1, "value": "a string as the id", "_created_at": "2026-12-24T17:27:37.524899Z", "_updated_at": "2026-12-24T17:27:37.524899Z"}	\N	\N
\\x4030314d414d484735394e474454454541533043533335324e545000	\N	{"_id": "01MAMHG59NGDTEEAS0CS352NTP", "_rev": 1, "value": "a generated id", "_created_at": "2026-12-24T17:27:37.525441Z", "_updated_at": "2026-12-24T17:27:37.525441Z"}	\N	\N
\.


--
-- Data for Name: drey___audit.entries; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public."drey___audit.entries" (id, twin, doc, terms, terms_of) FROM stdin;
\\x4030314d414d4847355648334d39314a375342384b5a564733463500	\N	{"_id": "01MAMHG5VH3M91J7SB8KZVG3F5", "_rev": 1, "actor": "system", "action": "account.created", "address": null, "details": {"user": "01MAMHG5VBZ02H78P7W8NEDAQP", "email": "ada@example.com", "roles": ["admin"]}, "_created_at": "2026-12-24T17:27:38.097562Z", "_expires_at": "2126-11-30T17:27:38.097000Z", "_updated_at": "2026-12-24T17:27:38.097562Z"}	\N	\N
\\x4030314d414d4847355931413033544451304a504446314a37384e00	\N	{"_id": "01MAMHG5Y1A03TDQ0JPDF1J78N", "_rev": 1, "actor": "01MAMHG5VBZ02H78P7W8NEDAQP", "action": "sign-in", "address": "127.0.0.1", "details": {"user": "01MAMHG5VBZ02H78P7W8NEDAQP", "method": "password"}, "_created_at": "2026-12-24T17:27:38.177738Z", "_expires_at": "2126-11-30T17:27:38.177000Z", "_updated_at": "2026-12-24T17:27:38.177738Z"}	\N	\N
\\x4030314d414d4847355a45504e33445232354b4751575a3341413300	\N	{"_id": "01MAMHG5ZEPN3DR25KGQWZ3AA3", "_rev": 1, "actor": "01MAMHG5VBZ02H78P7W8NEDAQP", "action": "authenticator.added", "address": "127.0.0.1", "details": {"user": "01MAMHG5VBZ02H78P7W8NEDAQP"}, "_created_at": "2026-12-24T17:27:38.222438Z", "_expires_at": "2126-11-30T17:27:38.222000Z", "_updated_at": "2026-12-24T17:27:38.222438Z"}	\N	\N
\\x4030314d414d4847355a5a41444d5942503858395351383230333400	\N	{"_id": "01MAMHG5ZZADMYBP8X9SQ82034", "_rev": 1, "actor": "01MAMHG5VBZ02H78P7W8NEDAQP", "action": "recovery.created", "address": "127.0.0.1", "details": {"user": "01MAMHG5VBZ02H78P7W8NEDAQP"}, "_created_at": "2026-12-24T17:27:38.239357Z", "_expires_at": "2126-11-30T17:27:38.239000Z", "_updated_at": "2026-12-24T17:27:38.239357Z"}	\N	\N
\\x4030314d414d48473630483745474e35453048575348564542524700	\N	{"_id": "01MAMHG60H7EGN5E0HWSHVEBRG", "_rev": 1, "actor": "01MAMHG5VBZ02H78P7W8NEDAQP", "action": "passkey.added", "address": "127.0.0.1", "details": {"name": "laptop", "user": "01MAMHG5VBZ02H78P7W8NEDAQP", "passkey": "ZJ7J6D3X5EXniSI4lVjg-oFU9YVO3fPgagOQ_HRRIR0"}, "_created_at": "2026-12-24T17:27:38.257587Z", "_expires_at": "2126-11-30T17:27:38.257000Z", "_updated_at": "2026-12-24T17:27:38.257587Z"}	\N	\N
\\x4030314d414d4847363054413054444345474e37544e324837595700	\N	{"_id": "01MAMHG60TA0TDCEGN7TN2H7YW", "_rev": 1, "actor": "01MAMHG5VBZ02H78P7W8NEDAQP", "action": "create", "address": "127.0.0.1", "details": {"id": "01MAMHG60QTRQFQNBW81KZJ1RH", "collection": "pages"}, "_created_at": "2026-12-24T17:27:38.266790Z", "_expires_at": "2126-11-30T17:27:38.266000Z", "_updated_at": "2026-12-24T17:27:38.266790Z"}	\N	\N
\\x4030314d414d484736314a36504e424232475933414a305a54344200	\N	{"_id": "01MAMHG61J6PNBB2GY3AJ0ZT4B", "_rev": 1, "actor": "system", "action": "key.created", "address": null, "details": {"name": "script", "user": "01MAMHG5VBZ02H78P7W8NEDAQP", "scopes": ["*"]}, "_created_at": "2026-12-24T17:27:38.290793Z", "_expires_at": "2126-11-30T17:27:38.290000Z", "_updated_at": "2026-12-24T17:27:38.290793Z"}	\N	\N
\.


--
-- Data for Name: drey___auth.attempts; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public."drey___auth.attempts" (id, twin, doc, terms, terms_of) FROM stdin;
\\x40795069467334624b4f55333351755142563939365249416378776b61476c515456564a6f53366a7748704500	\N	{"_id": "yPiFs4bKOU33QuQBV996RIAcxwkaGlQTVVJoS6jwHpE", "_rev": 2, "count": 0, "until": 1798134158114, "_created_at": "2026-12-24T17:27:38.115154Z", "_expires_at": "2026-12-24T17:42:38.114000Z", "_updated_at": "2026-12-24T17:27:38.160981Z"}	\N	\N
\\x40544a57727348547a37475f492d637267537149596d323350767659424859626d797977544f74776b61383800	\N	{"_id": "TJWrsHTz7G_I-crgSqIYm23PvvYBHYbmyywTOtwka88", "_rev": 2, "count": 0, "until": 1798134158114, "_created_at": "2026-12-24T17:27:38.122822Z", "_expires_at": "2026-12-24T17:42:38.114000Z", "_updated_at": "2026-12-24T17:27:38.160981Z"}	\N	\N
\\x407750533450564a68524951326d4f544a70714963316434777a394e6d55477179723945626f724d6e6c326300	\N	{"_id": "wPS4PVJhRIQ2mOTJpqIc1d4wz9NmUGqyr9EborMnl2c", "_rev": 2, "count": 0, "until": 1798134158114, "_created_at": "2026-12-24T17:27:38.126802Z", "_expires_at": "2026-12-24T17:42:38.114000Z", "_updated_at": "2026-12-24T17:27:38.160981Z"}	\N	\N
\.


--
-- Data for Name: drey___auth.credentials; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public."drey___auth.credentials" (id, twin, doc, terms, terms_of) FROM stdin;
\\x4030314d414d4847355a33484b3648413942384e325953375a373400	\N	{"_id": "01MAMHG5Z3HK6HA9B8N2YS7Z74", "_rev": 1, "kind": "authenticator", "step": 59937775, "user": "01MAMHG5VBZ02H78P7W8NEDAQP", "secret": "8hCA7BgbA-u-iSgnPlE8eTlj837c1jCfeVxFM5t6oO9dp5uXlBmmeI_X1IxUByI7N559WDDrxPsqkTjhTqm_a4yORY1qjm9ZZ6mWqhLCIeDL", "_created_at": "2026-12-24T17:27:38.211390Z", "_updated_at": "2026-12-24T17:27:38.211390Z", "second_factor": true}	\N	\N
\\x40476d6b4236302d4251415458504a53483734395f6d716c47456a324c3438564f493434694d4768654e506300	\N	{"_id": "GmkB60-BQATXPJSH749_mqlGEj2L48VOI44iMGheNPc", "_rev": 1, "kind": "recovery", "user": "01MAMHG5VBZ02H78P7W8NEDAQP", "_created_at": "2026-12-24T17:27:38.229975Z", "_updated_at": "2026-12-24T17:27:38.229975Z", "second_factor": true}	\N	\N
\\x405a31354d663976716e704531313472624e7533686f395a4a615676386a646d575a567a4d5f46434d704a3000	\N	{"_id": "Z15Mf9vqnpE114rbNu3ho9ZJaVv8jdmWZVzM_FCMpJ0", "_rev": 1, "kind": "recovery", "user": "01MAMHG5VBZ02H78P7W8NEDAQP", "_created_at": "2026-12-24T17:27:38.231319Z", "_updated_at": "2026-12-24T17:27:38.231319Z", "second_factor": true}	\N	\N
\\x405174653537436b6568383632504268686c797461524a314a6d58756e6c4d3239714f4f646439385174455900	\N	{"_id": "Qte57Ckeh862PBhhlytaRJ1JmXunlM29qOOdd98QtEY", "_rev": 1, "kind": "recovery", "user": "01MAMHG5VBZ02H78P7W8NEDAQP", "_created_at": "2026-12-24T17:27:38.232331Z", "_updated_at": "2026-12-24T17:27:38.232331Z", "second_factor": true}	\N	\N
\\x406f55574d456149436c585656516b5531797042716e6335386868514c7949716a4d4547774f615638466d3000	\N	{"_id": "oUWMEaIClXVVQkU1ypBqnc58hhQLyIqjMEGwOaV8Fm0", "_rev": 1, "kind": "recovery", "user": "01MAMHG5VBZ02H78P7W8NEDAQP", "_created_at": "2026-12-24T17:27:38.233210Z", "_updated_at": "2026-12-24T17:27:38.233210Z", "second_factor": true}	\N	\N
\\x4052464f5a69485647666c325943356a4338786f6159724345646330673237576e7232454c693841696a636f00	\N	{"_id": "RFOZiHVGfl2YC5jC8xoaYrCEdc0g27Wnr2ELi8Aijco", "_rev": 1, "kind": "recovery", "user": "01MAMHG5VBZ02H78P7W8NEDAQP", "_created_at": "2026-12-24T17:27:38.234117Z", "_updated_at": "2026-12-24T17:27:38.234117Z", "second_factor": true}	\N	\N
\\x40523556367554363278674377724d51434c32444942696a5155436674435f614e336c7052574e4a764e485100	\N	{"_id": "R5V6uT62xgCwrMQCL2DIBijQUCftC_aN3lpRWNJvNHQ", "_rev": 1, "kind": "recovery", "user": "01MAMHG5VBZ02H78P7W8NEDAQP", "_created_at": "2026-12-24T17:27:38.235042Z", "_updated_at": "2026-12-24T17:27:38.235042Z", "second_factor": true}	\N	\N
\\x40456e423961544e7632464934555665773677794671744634314175345f357959696632443243767730506f00	\N	{"_id": "EnB9aTNv2FI4UVew6wyFqtF41Au4_5yYif2D2Cvw0Po", "_rev": 1, "kind": "recovery", "user": "01MAMHG5VBZ02H78P7W8NEDAQP", "_created_at": "2026-12-24T17:27:38.236037Z", "_updated_at": "2026-12-24T17:27:38.236037Z", "second_factor": true}	\N	\N
\\x404a52535f77466b757332377542326b4645684c4966434c63435154356d2d6b57754176565947747258394900	\N	{"_id": "JRS_wFkus27uB2kFEhLIfCLcCQT5m-kWuAvVYGtrX9I", "_rev": 1, "kind": "recovery", "user": "01MAMHG5VBZ02H78P7W8NEDAQP", "_created_at": "2026-12-24T17:27:38.236976Z", "_updated_at": "2026-12-24T17:27:38.236976Z", "second_factor": true}	\N	\N
\\x407469797439776935456e5047396a6a574d313157723475715776666b4e694631346555617a4c637075583800	\N	{"_id": "tiyt9wi5EnPG9jjWM11Wr4uqWvfkNiF14eUazLcpuX8", "_rev": 1, "kind": "recovery", "user": "01MAMHG5VBZ02H78P7W8NEDAQP", "_created_at": "2026-12-24T17:27:38.237791Z", "_updated_at": "2026-12-24T17:27:38.237791Z", "second_factor": true}	\N	\N
\\x4072447042636772504c68315a723469634b576d484c593433504a615169644b4b66324a543542444430754900	\N	{"_id": "rDpBcgrPLh1Zr4icKWmHLY43PJaQidKKf2JT5BDD0uI", "_rev": 1, "kind": "recovery", "user": "01MAMHG5VBZ02H78P7W8NEDAQP", "_created_at": "2026-12-24T17:27:38.238533Z", "_updated_at": "2026-12-24T17:27:38.238533Z", "second_factor": true}	\N	\N
\\x405a4a374a364433583545586e695349346c566a672d6f46553959564f3366506761674f515f48525249523000	\N	{"_id": "ZJ7J6D3X5EXniSI4lVjg-oFU9YVO3fPgagOQ_HRRIR0", "_rev": 1, "kind": "passkey", "name": "laptop", "user": "01MAMHG5VBZ02H78P7W8NEDAQP", "passkey": {"counter": 0, "algorithm": -8, "credential": "YSBmaXh0dXJlJ3Mga2V5Lg", "public_key": "pAEBAycgBiFYIOpKbGPinFIKvvVQexMuxfmVR3auvr57kkIe6mkURtIs"}, "_created_at": "2026-12-24T17:27:38.256224Z", "_updated_at": "2026-12-24T17:27:38.256224Z"}	\N	\N
\\x406c35526d7a49387a316245794a736b58546d797a4a50624a4f573832675a717241466141436f716544394100	\N	{"_id": "l5RmzI8z1bEyJskXTmyzJPbJOW82gZqrAFaACoqeD9A", "_rev": 1, "kind": "key", "name": "script", "user": "01MAMHG5VBZ02H78P7W8NEDAQP", "scopes": ["*"], "_created_at": "2026-12-24T17:27:38.288887Z", "_updated_at": "2026-12-24T17:27:38.288887Z"}	\N	\N
\.


--
-- Data for Name: drey___auth.sessions; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public."drey___auth.sessions" (id, twin, doc, terms, terms_of) FROM stdin;
\\x4063526a32454758363776755342686f52434169514878716e4769577633764d696558765f6b5f72727a676700	\N	{"_id": "cRj2EGX67vuSBhoRCAiQHxqnGiWv3vMieXv_k_rrzgg", "_rev": 2, "seen": 1798133258169, "user": "01MAMHG5VBZ02H78P7W8NEDAQP", "agent": "", "began": 1798133258169, "epoch": 1, "method": "password", "address": "127.0.0.1", "confirmed": 1798133258169, "_created_at": "2026-12-24T17:27:38.173623Z", "_expires_at": "2126-11-30T17:27:38.169000Z", "_updated_at": "2026-12-24T17:27:38.213117Z", "fingerprint": "47DEQpj8HBSa-_TImW-5JCeuQeRkm5NMpJWZG3hSuFU"}	\N	\N
\.


--
-- Data for Name: drey___auth.tokens; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public."drey___auth.tokens" (id, twin, doc, terms, terms_of) FROM stdin;
\\x4038394743306a6d7847546841326f70577338496b4571725564324c47312d71337561736e4867657254723400	\N	{"_id": "89GC0jmxGThA2opWs8IkEqrUd2LG1-q3uasnHgerTr4", "_rev": 1, "value": true, "_created_at": "2026-12-24T17:27:37.993432Z", "_expires_at": "2126-11-30T17:27:37.993000Z", "_updated_at": "2026-12-24T17:27:37.993432Z"}	\N	\N
\\x407a6350715f4971686475503945486533684e6531572d4c765a754d59496c45456441454e6771416875614500	\N	{"_id": "zcPq_IqhduP9EHe3hNe1W-LvZuMYIlEEdAENgqAhuaE", "_rev": 1, "_created_at": "2026-12-24T17:27:38.250660Z", "_expires_at": "2026-12-24T17:37:38.250000Z", "_updated_at": "2026-12-24T17:27:38.250660Z"}	\N	\N
\\x40434469494c44633966483259794b32564949717434337976425757506653584b44514737442d4b542d304500	\N	{"_id": "CDiILDc9fH2YyK2VIIqt43yvBWWPfSXKDQG7D-KT-0E", "_rev": 1, "value": "payload", "_created_at": "2026-12-24T17:27:38.292856Z", "_expires_at": "2126-11-30T17:27:38.292000Z", "_updated_at": "2026-12-24T17:27:38.292856Z"}	\N	\N
\.


--
-- Data for Name: drey___auth.users; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public."drey___auth.users" (id, twin, doc, terms, terms_of) FROM stdin;
\\x4030314d414d48473556425a3032483738503757384e454441515000	\N	{"_id": "01MAMHG5VBZ02H78P7W8NEDAQP", "_rev": 2, "name": "", "email": "ada@example.com", "epoch": 1, "roles": ["admin"], "profile": {}, "disabled": false, "password": "$argon2id$v=19$m=19456,t=2,p=1$Rb37WZgZxxS0qBJv8hGYng$kNSimmw48FiH4uSz/tH+lAjeDLk3Kd+/tAI1FUoD9bQ", "verified": true, "_created_at": "2026-12-24T17:27:38.091401Z", "_updated_at": "2026-12-24T17:27:38.216080Z"}	\N	\N
\.


--
-- Data for Name: drey___files.chunks; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public."drey___files.chunks" (id, twin, doc, terms, terms_of) FROM stdin;
\\x40636662393838393231306638616664322f636f6e74656e742f41342f30314d414d4847354550535043303137583737444650575141342f3030303030303030303000	\N	{"_id": "cfb9889210f8afd2/content/A4/01MAMHG5EPSPC017X77DFPWQA4/0000000000", "_rev": 1, "data": "Q2FsbCBtZSBJc2htYWVsLg==", "_created_at": "2026-12-24T17:27:37.687949Z", "_updated_at": "2026-12-24T17:27:37.687949Z"}	\N	\N
\.


--
-- Data for Name: drey___files.contents; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public."drey___files.contents" (id, twin, doc, terms, terms_of) FROM stdin;
\\x403435386633636565656563373330313339363933353630656366363663396332326439633762633764636230353939653865313062363637646665616330343300	\N	{"_id": "458f3ceeeec730139693560ecf66c9c22d9c7bc7dcb0599e8e10b667dfeac043", "_rev": 1, "size": 16, "files": 1, "object": "01MAMHG5EPSPC017X77DFPWQA4", "_created_at": "2026-12-24T17:27:37.690372Z", "_updated_at": "2026-12-24T17:27:37.690372Z"}	\N	\N
\.


--
-- Data for Name: drey___files.holds; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public."drey___files.holds" (id, twin, doc, terms, terms_of) FROM stdin;
\\x4038366234346532303462663635633863333338386363363237663134623164362f386661393836383964396466376338303935353238346261376563356333653700	\N	{"_id": "86b44e204bf65c8c3388cc627f14b1d6/8fa98689d9df7c80955284ba7ec5c3e7", "_rev": 1, "file": "86b44e204bf65c8c3388cc627f14b1d6", "document": "moby", "collection": "books", "_created_at": "2026-12-24T17:27:37.721847Z", "_updated_at": "2026-12-24T17:27:37.721847Z"}	\N	\N
\.


--
-- Data for Name: drey___files.objects; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public."drey___files.objects" (id, twin, doc, terms, terms_of) FROM stdin;
\\x4030314d414d48473545505350433031375837374446505751413400	\N	{"_id": "01MAMHG5EPSPC017X77DFPWQA4", "_rev": 1, "_created_at": "2026-12-24T17:27:37.691863Z", "_updated_at": "2026-12-24T17:27:37.691863Z"}	\N	\N
\.


--
-- Data for Name: drey___files.records; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public."drey___files.records" (id, twin, doc, terms, terms_of) FROM stdin;
\\x40383662343465323034626636356338633333383863633632376631346231643600	\N	{"_id": "86b44e204bf65c8c3388cc627f14b1d6", "_rev": 1, "file": {"name": "notes.txt", "path": "moby/notes.txt", "size": 16, "type": "text/plain", "_file": "86b44e204bf65c8c3388cc627f14b1d6", "sha256": "458f3ceeeec730139693560ecf66c9c22d9c7bc7dcb0599e8e10b667dfeac043"}, "emptied": false, "stored_at": "2026-12-24T17:27:37.687821Z", "expires_at": null, "_created_at": "2026-12-24T17:27:37.693365Z", "_updated_at": "2026-12-24T17:27:37.693365Z", "loose_until": null}	\N	\N
\.


--
-- Data for Name: drey___files.store; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public."drey___files.store" (id, twin, doc, terms, terms_of) FROM stdin;
\\x4073746f726500	\N	{"_id": "store", "_rev": 1, "setting": {"owner": "cfb9889210f8afd2", "location": "db:"}, "_created_at": "2026-12-24T17:27:37.681709Z", "_updated_at": "2026-12-24T17:27:37.681709Z"}	\N	\N
\.


--
-- Data for Name: drey___history.books; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public."drey___history.books" (id, twin, doc, terms, terms_of) FROM stdin;
\\x4030346666386532623264336336346266366561346638636333623466616261322d32303236313232343137323733373734353039382d30303030303030303030303030312d30316d616d686735676837376d6a37706577656b316d37746d7200	\N	{"_id": "04ff8e2b2d3c64bf6ea4f8cc3b4faba2-20261224172737745098-00000000000001-01mamhg5gh77mj7pewek1m7tmr", "actor": "ada", "until": "2026-12-24T17:27:37.743403Z", "deleted": false, "document": "{\\"_id\\":\\"moby\\",\\"isbn\\":1,\\"tags\\":[\\"sea\\",\\"long\\"],\\"notes\\":{\\"name\\":\\"notes.txt\\",\\"path\\":\\"moby/notes.txt\\",\\"size\\":16,\\"type\\":\\"text/plain\\",\\"_file\\":\\"86b44e204bf65c8c3388cc627f14b1d6\\",\\"sha256\\":\\"458f3ceeeec730139693560ecf66c9c22d9c7bc7dcb0599e8e10b667dfeac043\\"},\\"title\\":\\"Moby-Dick\\",\\"summary\\":\\"A captain hunts whales.\\",\\"_rev\\":1,\\"_created_at\\":\\"2026-12-24T17:27:37.698502Z\\",\\"_updated_at\\":\\"2026-12-24T17:27:37.698502Z\\"}"}	\N	\N
\.


--
-- Data for Name: drey___history.pages; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public."drey___history.pages" (id, twin, doc, terms, terms_of) FROM stdin;
\.


--
-- Data for Name: drey___jobs.records; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public."drey___jobs.records" (id, twin, doc, terms, terms_of) FROM stdin;
\\x4030314d414d48473630595a54593959445844485238565a344d4700	\N	{"at": 1767225600000, "_id": "01MAMHG60YZTY9YDXDHR8VZ4MG", "_rev": 1, "kind": "note", "lane": "note", "rank": 0, "limit": 10, "queue": "default", "state": "ready", "backoff": 10000, "created": 1767225600000, "excused": 0, "forgets": false, "timeout": 600000, "attempts": 0, "priority": 0, "arguments": "\\"waiting\\"", "_created_at": "2026-12-24T17:27:38.270250Z", "_updated_at": "2026-12-24T17:27:38.270250Z"}	\N	\N
\\x4030314d414d4847363131535a3237424b324d35484d383339514500	\N	{"at": 1767225600000, "_id": "01MAMHG611SZ27BK2M5HM839QE", "_rev": 1, "kind": "mail.local", "lane": "mail.local", "rank": 0, "limit": 12, "queue": "mail", "state": "ready", "backoff": 30000, "created": 1767225600000, "excused": 0, "forgets": true, "timeout": 300000, "attempts": 0, "priority": 0, "arguments": "{\\"sealed\\":\\"4XkTKF1YXziIwMEaGXNusFHtRKxUzMJnLtTUl_2a9tp-7aBq-zx8qK0Vamad9C4nwX3MHMgJFm1YBYUod3I1EI4ikRBsM02l7sa9ftOM-g7AcPLqfFuBtozMbErSol50SJT7iNyAeZgLddkGE7TM9Yt2TxpM_JUvSNNmaJWwi04EDY2ZCjSaEaWvCnBd0kUTzxTi6Dw5VawrOFEhGy6LosFyUEQjXtKbDhYw8voHVyNL8TYZOPcXHh0CWmNToXjcj5vnNxsveJf-pEpt-y1CzSpzFE3Em039bc-NZQwzMkqcsqxOMVUYOwL_-oNrkOPFLw\\"}", "_created_at": "2026-12-24T17:27:38.273811Z", "_updated_at": "2026-12-24T17:27:38.273811Z"}	\N	\N
\.


--
-- Data for Name: drey___jobs.schedules; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public."drey___jobs.schedules" (id, twin, doc, terms, terms_of) FROM stdin;
\\x406461696c7900	\N	{"_id": "daily", "_rev": 1, "last": 1767225600000, "_created_at": "2026-12-24T17:27:38.038513Z", "_updated_at": "2026-12-24T17:27:38.038513Z"}	\N	\N
\.


--
-- Data for Name: drey___migrations; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.drey___migrations (id, twin, doc, terms, terms_of) FROM stdin;
\\x406f70656e207468652073686f7000	\N	{"_id": "open the shop", "_rev": 1, "step": 0, "_created_at": "2026-12-24T17:27:37.494583Z", "_updated_at": "2026-12-24T17:27:37.494583Z"}	\N	\N
\.


--
-- Data for Name: drey___settings; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.drey___settings (id, twin, doc, terms, terms_of) FROM stdin;
\\x406368616e67657300	\N	{"_id": "changes", "_rev": 1, "entries": 1000000, "seconds": 3153600000, "_created_at": "2026-12-24T17:27:37.473832Z", "_updated_at": "2026-12-24T17:27:37.473832Z"}	\N	\N
\.


--
-- Data for Name: drey___web.secrets; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public."drey___web.secrets" (id, twin, doc, terms, terms_of) FROM stdin;
\\x4072696e6700	\N	{"_id": "ring", "_rev": 1, "entries": [{"from": 0, "secret": "17v8v6nnEde-Yr5YSz8IHABA0sF_evPxjsYEzTHe9Bo"}], "_created_at": "2026-12-24T17:27:37.931304Z", "_updated_at": "2026-12-24T17:27:37.931304Z"}	\N	\N
\.


--
-- Data for Name: drey___web.sessions; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public."drey___web.sessions" (id, twin, doc, terms, terms_of) FROM stdin;
\\x407474724e2d5570435f5642536f6149634268674f55744c537a68324e644d6f64577243316441695a57544d00	\N	{"_id": "ttrN-UpC_VBSoaIcBhgOUtLSzh2NdModWrC1dAiZWTM", "_rev": 1, "seen": 1798133258276, "began": 1798133258276, "values": {"visits": "1"}, "_created_at": "2026-12-24T17:27:38.276687Z", "_expires_at": "2126-11-30T17:27:38.276000Z", "_updated_at": "2026-12-24T17:27:38.276687Z"}	\N	\N
\.


--
-- Data for Name: drey___webhooks.places; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public."drey___webhooks.places" (id, twin, doc, terms, terms_of) FROM stdin;
\\x4063726d2f6f726465727300	\N	{"_id": "crm/orders", "_rev": 1, "token": "Y2hnMTE2NDIwLzc5MjoOaV5D", "hidden": [], "_created_at": "2026-12-24T17:27:38.005690Z", "_updated_at": "2026-12-24T17:27:38.005690Z"}	\N	\N
\.


--
-- Data for Name: drey__books; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.drey__books (id, twin, doc, terms, terms_of) FROM stdin;
\\x406369747900	\N	{"_id": "city", "_rev": 1, "title": "北京的鲸", "summary": "A whale in a café", "_created_at": "2026-12-24T17:27:37.708618Z", "_updated_at": "2026-12-24T17:27:37.708618Z"}	'a':2855 'cafe':2192 'in':2192 'whale':2192 '京':6677 '京的':6677 '北':6677 '北京':6677 '的':6677 '的鲸':6677 '鲸':6677	6
\\x406d6f627900	\N	{"_id": "moby", "_rev": 2, "isbn": 1, "tags": ["sea", "long"], "notes": {"name": "notes.txt", "path": "moby/notes.txt", "size": 16, "type": "text/plain", "_file": "86b44e204bf65c8c3388cc627f14b1d6", "sha256": "458f3ceeeec730139693560ecf66c9c22d9c7bc7dcb0599e8e10b667dfeac043"}, "stock": 2, "title": "Moby-Dick", "summary": "A captain hunts whales.", "_created_at": "2026-12-24T17:27:37.698502Z", "_updated_at": "2026-12-24T17:27:37.743403Z"}	'a':2225 'captain':2225 'dick':6943 'hunt':2225 'hunts':2225 'mobi':6943 'moby':6943 'whale':2225 'whales':2225	6
\.


--
-- Data for Name: drey__loans; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.drey__loans (id, twin, doc, terms, terms_of) FROM stdin;
\\x30bff00000000000008000	1	{"_id": 1, "due": "2027-01-01T00:00:00.000000Z", "_rev": 1, "book": "city", "_created_at": "2026-12-24T17:27:37.775244Z", "_updated_at": "2026-12-24T17:27:37.775244Z"}	\N	\N
\\x30c0000000000000008000	2	{"_id": 2, "due": "2027-01-01T00:00:00.000000Z", "_rev": 2, "book": "city", "_created_at": "2026-12-24T17:27:37.780242Z", "_deleted_at": "2026-12-24T17:27:37.783907Z", "_updated_at": "2026-12-24T17:27:37.783907Z"}	\N	\N
\.


--
-- Data for Name: drey__offers; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.drey__offers (id, twin, doc, terms, terms_of) FROM stdin;
\\x406c617374696e6700	\N	{"_id": "lasting", "_rev": 1, "_created_at": "2026-12-24T17:27:37.785992Z", "_expires_at": "2200-01-01T00:00:00.000000Z", "_updated_at": "2026-12-24T17:27:37.785992Z"}	\N	\N
\\x406f76657200	\N	{"_id": "over", "_rev": 1, "_created_at": "2026-12-24T17:27:37.817722Z", "_expires_at": "2020-01-01T00:00:00.000000Z", "_updated_at": "2026-12-24T17:27:37.817722Z"}	\N	\N
\.


--
-- Data for Name: drey__openings; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.drey__openings (id, twin, doc, terms, terms_of) FROM stdin;
\\x4030314d414d484735384642414b38373834394a4b4e4a4b52584500	\N	{"by": "a migration", "_id": "01MAMHG58FBAK87849JKNJKRXE", "_rev": 1, "_created_at": "2026-12-24T17:27:37.487826Z", "_updated_at": "2026-12-24T17:27:37.487826Z"}	\N	\N
\.


--
-- Data for Name: drey__orders; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.drey__orders (id, twin, doc, terms, terms_of) FROM stdin;
\\x407365656e00	\N	{"_id": "seen", "_rev": 1, "_created_at": "2026-12-24T17:27:38.303897Z", "_updated_at": "2026-12-24T17:27:38.303897Z"}	\N	\N
\\x406d697373656400	\N	{"_id": "missed", "_rev": 1, "_created_at": "2026-12-24T17:27:38.314195Z", "_updated_at": "2026-12-24T17:27:38.314195Z"}	\N	\N
\.


--
-- Data for Name: drey__pages; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.drey__pages (id, twin, doc, terms, terms_of) FROM stdin;
\\x4030314d414d484736305154525146514e425738314b5a4a31524800	\N	{"_id": "01MAMHG60QTRQFQNBW81KZJ1RH", "_rev": 1, "body": "We sell **tea**.", "slug": "about", "title": "About", "_owner": "01MAMHG5VBZ02H78P7W8NEDAQP", "published": true, "_created_at": "2026-12-24T17:27:38.263414Z", "_updated_at": "2026-12-24T17:27:38.263414Z"}	'about':7143 'sell':2265 'tea':2265 'we':2265	17
\.


--
-- Data for Name: drey_changes; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.drey_changes (seq, xid, at, collection, id, op, rev, actor, before) FROM stdin;
1	727	2026-12-24T17:27:37.473832Z	_settings	\\x406368616e67657300	insert	1	\N	\N
2	728	2026-12-24T17:27:37.487826Z	openings	\\x4030314d414d484735384642414b38373834394a4b4e4a4b52584500	insert	1	\N	\N
3	728	2026-12-24T17:27:37.494583Z	_migrations	\\x406f70656e207468652073686f7000	insert	1	\N	\N
4	731	2026-12-24T17:27:37.506093Z	Values	\\x3080000000000000008000	insert	1	\N	\N
5	732	2026-12-24T17:27:37.513250Z	Values	\\x30bff00000000000008000	insert	1	\N	\N
6	733	2026-12-24T17:27:37.515655Z	Values	\\x30c0000000000000008000	insert	1	\N	\N
7	734	2026-12-24T17:27:37.517167Z	Values	\\x30c0080000000000008000	insert	1	\N	\N
8	735	2026-12-24T17:27:37.518425Z	Values	\\x30c0100000000000008000	insert	1	\N	\N
9	736	2026-12-24T17:27:37.519315Z	Values	\\x30c0140000000000008000	insert	1	\N	\N
10	737	2026-12-24T17:27:37.520223Z	Values	\\x30c0180000000000008000	insert	1	\N	\N
11	738	2026-12-24T17:27:37.521063Z	Values	\\x30c01c0000000000008000	insert	1	\N	\N
12	739	2026-12-24T17:27:37.522512Z	Values	\\x30c0200000000000008000	insert	1	\N	\N
13	740	2026-12-24T17:27:37.523405Z	Values	\\x30c0220000000000008000	insert	1	\N	\N
14	741	2026-12-24T17:27:37.524231Z	Values	\\x30c0240000000000008000	insert	1	\N	\N
15	742	2026-12-24T17:27:37.524899Z	Values	\\x40412f622ec3bc00	insert	1	\N	\N
16	743	2026-12-24T17:27:37.525441Z	Values	\\x4030314d414d484735394e474454454541533043533335324e545000	insert	1	\N	\N
17	750	2026-12-24T17:27:37.698502Z	titles	\\x406d6f627900	insert	1	\N	\N
18	771	2026-12-24T17:27:37.708618Z	titles	\\x406369747900	insert	1	\N	\N
19	772	2026-12-24T17:27:37.726065Z	titles	\\x40626f6f6b7300	rename	\N	\N	\N
20	772	2026-12-24T17:27:37.726830Z	books	\N	rename	\N	\N	\N
21	779	2026-12-24T17:27:37.743403Z	books	\\x406d6f627900	update	2	ada	{"_id":"moby","isbn":1,"tags":["sea","long"],"notes":{"name":"notes.txt","path":"moby/notes.txt","size":16,"type":"text/plain","_file":"86b44e204bf65c8c3388cc627f14b1d6","sha256":"458f3ceeeec730139693560ecf66c9c22d9c7bc7dcb0599e8e10b667dfeac043"},"title":"Moby-Dick","summary":"A captain hunts whales.","_rev":1,"_created_at":"2026-12-24T17:27:37.698502Z","_updated_at":"2026-12-24T17:27:37.698502Z"}
22	785	2026-12-24T17:27:37.775244Z	loans	\\x30bff00000000000008000	insert	1	\N	\N
23	786	2026-12-24T17:27:37.780242Z	loans	\\x30c0000000000000008000	insert	1	\N	\N
24	787	2026-12-24T17:27:37.783907Z	loans	\\x30c0000000000000008000	update	2	\N	{"_id":2,"due":"2027-01-01T00:00:00.000000Z","book":"city","_rev":1,"_created_at":"2026-12-24T17:27:37.780242Z","_updated_at":"2026-12-24T17:27:37.780242Z"}
25	788	2026-12-24T17:27:37.785992Z	offers	\\x406c617374696e6700	insert	1	\N	\N
26	791	2026-12-24T17:27:37.817722Z	offers	\\x406f76657200	insert	1	\N	\N
27	853	2026-12-24T17:27:38.263414Z	pages	\\x4030314d414d484736305154525146514e425738314b5a4a31524800	insert	1	01MAMHG5VBZ02H78P7W8NEDAQP	\N
28	864	2026-12-24T17:27:38.303897Z	orders	\\x407365656e00	insert	1	\N	\N
29	865	2026-12-24T17:27:38.314195Z	orders	\\x406d697373656400	insert	1	\N	\N
\.


--
-- Data for Name: drey_collections; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.drey_collections (id, name, definition) FROM stdin;
1	_settings	{"indexes":[]}
2	openings	{"indexes":[]}
3	_migrations	{"indexes":[]}
15	pages	{"indexes":[{"name":"slug_1_unique","fields":["slug"],"unique":true,"sparse":false,"nulls_distinct":true},{"name":"menu_1_position_1","fields":["menu","position"],"unique":false,"sparse":false,"nulls_distinct":false},{"name":"text","fields":["title","body"],"unique":false,"sparse":false,"nulls_distinct":false,"text":{"language":"english","weights":{"title":3}}}],"schema":{"type":"object","properties":{"title":{"type":"string","title":"content-title","search":3,"minLength":1,"maxLength":200},"slug":{"type":"string","title":"content-slug","unique":true,"maxLength":200,"pattern":"^[a-z0-9]+([-/][a-z0-9]+)*$","description":"content-slug-help"},"body":{"type":"string","title":"content-body","search":1,"x-widget":"textarea","maxLength":200000,"description":"content-body-help"},"description":{"type":["string","null"],"title":"content-description","maxLength":300,"description":"content-description-help"},"published":{"type":"boolean","title":"content-published","description":"content-published-help"},"menu":{"type":["string","null"],"enum":["main","footer",null],"title":"content-menu","description":"content-menu-help"},"position":{"type":["integer","null"],"minimum":-2147483648,"maximum":2147483647,"title":"content-position","description":"content-position-help"}},"required":["title","slug"],"history":true,"soft_delete":false,"indexes":[{"fields":"+menu,+position","unique":false}]},"history":18446744073709551615}
4	Values	{"indexes":[{"name":"value_1","fields":["value"],"unique":false,"sparse":false,"nulls_distinct":false},{"name":"long_1_value_-1","fields":["long","-value"],"unique":false,"sparse":false,"nulls_distinct":false},{"name":"$**_1","fields":["$**"],"unique":false,"sparse":false,"nulls_distinct":false}]}
16	_history.pages	{"indexes":[{"name":"until_1","fields":["until"],"unique":false,"sparse":false,"nulls_distinct":false}]}
17	_web.secrets	{"indexes":[]}
6	_files.records	{"indexes":[{"name":"file.path_1","fields":["file.path"],"unique":false,"sparse":false,"nulls_distinct":false},{"name":"due_1","fields":["due"],"unique":false,"sparse":true,"nulls_distinct":false}]}
7	_files.holds	{"indexes":[{"name":"collection_1","fields":["collection"],"unique":false,"sparse":true,"nulls_distinct":false}]}
18	_auth.users	{"indexes":[{"name":"email_1","fields":["email"],"unique":true,"sparse":false,"nulls_distinct":false},{"name":"roles_1","fields":["roles"],"unique":false,"sparse":false,"nulls_distinct":false}]}
8	_files.objects	{"indexes":[{"name":"trash_1","fields":["trash"],"unique":false,"sparse":true,"nulls_distinct":false}]}
9	_files.contents	{"indexes":[]}
10	_files.chunks	{"indexes":[]}
11	_files.store	{"indexes":[]}
12	_history.books	{"indexes":[{"name":"until_1","fields":["until"],"unique":false,"sparse":false,"nulls_distinct":false}]}
21	_auth.tokens	{"indexes":[],"expires":true}
22	_webhooks.places	{"indexes":[]}
13	loans	{"indexes":[{"name":"due_1","fields":["due"],"unique":false,"sparse":false,"nulls_distinct":false},{"name":"book_1","fields":["book"],"unique":false,"sparse":false,"nulls_distinct":false}],"schema":{"required":["book"],"soft_delete":true,"properties":{"book":{"link":"books","on_delete":"cascade"},"due":{"type":"string","format":"date-time","index":true},"pin":{"hidden":true}}}}
5	books	{"indexes":[{"name":"isbn_1","fields":["isbn"],"unique":true,"sparse":true,"nulls_distinct":false},{"name":"tags_1","fields":["tags"],"unique":true,"sparse":false,"nulls_distinct":true},{"name":"text","fields":["title","summary"],"unique":false,"sparse":false,"nulls_distinct":false,"text":{"language":"english","weights":{"title":3}}}],"referrers":["loans"],"history":18446744073709551615,"former_names":["titles"]}
14	offers	{"indexes":[{"name":"_expiry","fields":["_expires_at"],"unique":false,"sparse":true,"nulls_distinct":false}],"expires":true}
23	_jobs.records	{"indexes":[{"name":"state_1_lane_1_rank_1_at_1","fields":["state","lane","rank","at"],"unique":false,"sparse":false,"nulls_distinct":false},{"name":"unique_1","fields":["unique"],"unique":true,"sparse":true,"nulls_distinct":false}]}
24	_jobs.schedules	{"indexes":[]}
25	_audit.entries	{"indexes":[],"expires":true}
26	_auth.attempts	{"indexes":[],"expires":true}
19	_auth.sessions	{"indexes":[{"name":"user_1","fields":["user"],"unique":false,"sparse":false,"nulls_distinct":false}],"expires":true}
20	_auth.credentials	{"indexes":[{"name":"user_1","fields":["user"],"unique":false,"sparse":false,"nulls_distinct":false}],"expires":true}
27	_web.sessions	{"indexes":[],"expires":true}
28	orders	{"indexes":[]}
\.


--
-- Data for Name: drey_i00000004_keys; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.drey_i00000004_keys (hash, id) FROM stdin;
\\xc32900f96adc4b582f71cbfb3e4475a249c8e9e44ec6e43278705ef50f4674d2	\\x406d6f627900
\.


--
-- Data for Name: drey_i00000005_keys; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.drey_i00000005_keys (hash, id) FROM stdin;
\\x091bb8268397a0d6fbb8fc221068d77f5dcbe8b28e1f06f77a230f8c2a40c392	\\x406d6f627900
\\xca233d2ff23467a2ad16afeb8cec236928aba547df6d323688fe8f5d323fe08e	\\x406d6f627900
\.


--
-- Data for Name: drey_i00000015_keys; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.drey_i00000015_keys (hash, id) FROM stdin;
\\xa3f4d6451c7ba5b3de55cc2872c3133a9b8a40f942a5eaa2c580fcd12a5829d6	\\x4030314d414d484736305154525146514e425738314b5a4a31524800
\.


--
-- Data for Name: drey_i00000019_keys; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.drey_i00000019_keys (hash, id) FROM stdin;
\\x8b676f253dddb1dc5741a46bc4304170945887a4f55e95c63c9d0928a89ad83d	\\x4030314d414d48473556425a3032483738503757384e454441515000
\.


--
-- Data for Name: drey_i00000024_keys; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.drey_i00000024_keys (hash, id) FROM stdin;
\.


--
-- Data for Name: drey_indexes; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.drey_indexes (id, collection, name, ready) FROM stdin;
1	4	value_1	t
2	4	long_1_value_-1	t
3	4	$**_1	t
4	5	isbn_1	t
5	5	tags_1	t
6	5	text	t
7	6	file.path_1	t
8	6	due_1	t
9	7	collection_1	t
10	8	trash_1	t
11	12	until_1	t
12	13	due_1	t
13	13	book_1	t
14	14	_expiry	t
15	15	slug_1_unique	t
16	15	menu_1_position_1	t
17	15	text	t
18	16	until_1	t
19	18	email_1	t
20	18	roles_1	t
21	19	user_1	t
22	20	user_1	t
23	23	state_1_lane_1_rank_1_at_1	t
24	23	unique_1	t
\.


--
-- Data for Name: drey_meta; Type: TABLE DATA; Schema: public; Owner: -
--

COPY public.drey_meta (name, value) FROM stdin;
format	1
\.


--
-- Name: drey_changes_seq_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.drey_changes_seq_seq', 29, true);


--
-- Name: drey_collections_id_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.drey_collections_id_seq', 28, true);


--
-- Name: drey_indexes_id_seq; Type: SEQUENCE SET; Schema: public; Owner: -
--

SELECT pg_catalog.setval('public.drey_indexes_id_seq', 24, true);


--
-- Name: drey___files.chunks drey_c10_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public."drey___files.chunks"
    ADD CONSTRAINT drey_c10_id PRIMARY KEY (id);


--
-- Name: drey___files.store drey_c11_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public."drey___files.store"
    ADD CONSTRAINT drey_c11_id PRIMARY KEY (id);


--
-- Name: drey___history.books drey_c12_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public."drey___history.books"
    ADD CONSTRAINT drey_c12_id PRIMARY KEY (id);


--
-- Name: drey__loans drey_c13_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.drey__loans
    ADD CONSTRAINT drey_c13_id PRIMARY KEY (id);


--
-- Name: drey__offers drey_c14_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.drey__offers
    ADD CONSTRAINT drey_c14_id PRIMARY KEY (id);


--
-- Name: drey__pages drey_c15_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.drey__pages
    ADD CONSTRAINT drey_c15_id PRIMARY KEY (id);


--
-- Name: drey___history.pages drey_c16_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public."drey___history.pages"
    ADD CONSTRAINT drey_c16_id PRIMARY KEY (id);


--
-- Name: drey___web.secrets drey_c17_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public."drey___web.secrets"
    ADD CONSTRAINT drey_c17_id PRIMARY KEY (id);


--
-- Name: drey___auth.users drey_c18_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public."drey___auth.users"
    ADD CONSTRAINT drey_c18_id PRIMARY KEY (id);


--
-- Name: drey___auth.sessions drey_c19_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public."drey___auth.sessions"
    ADD CONSTRAINT drey_c19_id PRIMARY KEY (id);


--
-- Name: drey___settings drey_c1_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.drey___settings
    ADD CONSTRAINT drey_c1_id PRIMARY KEY (id);


--
-- Name: drey___auth.credentials drey_c20_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public."drey___auth.credentials"
    ADD CONSTRAINT drey_c20_id PRIMARY KEY (id);


--
-- Name: drey___auth.tokens drey_c21_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public."drey___auth.tokens"
    ADD CONSTRAINT drey_c21_id PRIMARY KEY (id);


--
-- Name: drey___webhooks.places drey_c22_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public."drey___webhooks.places"
    ADD CONSTRAINT drey_c22_id PRIMARY KEY (id);


--
-- Name: drey___jobs.records drey_c23_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public."drey___jobs.records"
    ADD CONSTRAINT drey_c23_id PRIMARY KEY (id);


--
-- Name: drey___jobs.schedules drey_c24_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public."drey___jobs.schedules"
    ADD CONSTRAINT drey_c24_id PRIMARY KEY (id);


--
-- Name: drey___audit.entries drey_c25_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public."drey___audit.entries"
    ADD CONSTRAINT drey_c25_id PRIMARY KEY (id);


--
-- Name: drey___auth.attempts drey_c26_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public."drey___auth.attempts"
    ADD CONSTRAINT drey_c26_id PRIMARY KEY (id);


--
-- Name: drey___web.sessions drey_c27_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public."drey___web.sessions"
    ADD CONSTRAINT drey_c27_id PRIMARY KEY (id);


--
-- Name: drey__orders drey_c28_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.drey__orders
    ADD CONSTRAINT drey_c28_id PRIMARY KEY (id);


--
-- Name: drey__openings drey_c2_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.drey__openings
    ADD CONSTRAINT drey_c2_id PRIMARY KEY (id);


--
-- Name: drey___migrations drey_c3_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.drey___migrations
    ADD CONSTRAINT drey_c3_id PRIMARY KEY (id);


--
-- Name: drey__Values drey_c4_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public."drey__Values"
    ADD CONSTRAINT drey_c4_id PRIMARY KEY (id);


--
-- Name: drey__books drey_c5_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.drey__books
    ADD CONSTRAINT drey_c5_id PRIMARY KEY (id);


--
-- Name: drey___files.records drey_c6_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public."drey___files.records"
    ADD CONSTRAINT drey_c6_id PRIMARY KEY (id);


--
-- Name: drey___files.holds drey_c7_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public."drey___files.holds"
    ADD CONSTRAINT drey_c7_id PRIMARY KEY (id);


--
-- Name: drey___files.objects drey_c8_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public."drey___files.objects"
    ADD CONSTRAINT drey_c8_id PRIMARY KEY (id);


--
-- Name: drey___files.contents drey_c9_id; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public."drey___files.contents"
    ADD CONSTRAINT drey_c9_id PRIMARY KEY (id);


--
-- Name: drey_changes drey_changes_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.drey_changes
    ADD CONSTRAINT drey_changes_pkey PRIMARY KEY (seq);


--
-- Name: drey_collections drey_collections_name_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.drey_collections
    ADD CONSTRAINT drey_collections_name_key UNIQUE (name);


--
-- Name: drey_collections drey_collections_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.drey_collections
    ADD CONSTRAINT drey_collections_pkey PRIMARY KEY (id);


--
-- Name: drey_i00000004_keys drey_i00000004_unique; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.drey_i00000004_keys
    ADD CONSTRAINT drey_i00000004_unique PRIMARY KEY (hash);


--
-- Name: drey_i00000005_keys drey_i00000005_unique; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.drey_i00000005_keys
    ADD CONSTRAINT drey_i00000005_unique PRIMARY KEY (hash);


--
-- Name: drey_i00000015_keys drey_i00000015_unique; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.drey_i00000015_keys
    ADD CONSTRAINT drey_i00000015_unique PRIMARY KEY (hash);


--
-- Name: drey_i00000019_keys drey_i00000019_unique; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.drey_i00000019_keys
    ADD CONSTRAINT drey_i00000019_unique PRIMARY KEY (hash);


--
-- Name: drey_i00000024_keys drey_i00000024_unique; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.drey_i00000024_keys
    ADD CONSTRAINT drey_i00000024_unique PRIMARY KEY (hash);


--
-- Name: drey_indexes drey_indexes_collection_name_key; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.drey_indexes
    ADD CONSTRAINT drey_indexes_collection_name_key UNIQUE (collection, name);


--
-- Name: drey_indexes drey_indexes_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.drey_indexes
    ADD CONSTRAINT drey_indexes_pkey PRIMARY KEY (id);


--
-- Name: drey_meta drey_meta_pkey; Type: CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.drey_meta
    ADD CONSTRAINT drey_meta_pkey PRIMARY KEY (name);


--
-- Name: drey_c10_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c10_twin ON public."drey___files.chunks" USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c11_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c11_twin ON public."drey___files.store" USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c12_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c12_twin ON public."drey___history.books" USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c13_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c13_twin ON public.drey__loans USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c14_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c14_twin ON public.drey__offers USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c15_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c15_twin ON public.drey__pages USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c16_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c16_twin ON public."drey___history.pages" USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c17_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c17_twin ON public."drey___web.secrets" USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c18_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c18_twin ON public."drey___auth.users" USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c19_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c19_twin ON public."drey___auth.sessions" USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c1_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c1_twin ON public.drey___settings USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c20_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c20_twin ON public."drey___auth.credentials" USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c21_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c21_twin ON public."drey___auth.tokens" USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c22_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c22_twin ON public."drey___webhooks.places" USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c23_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c23_twin ON public."drey___jobs.records" USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c24_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c24_twin ON public."drey___jobs.schedules" USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c25_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c25_twin ON public."drey___audit.entries" USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c26_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c26_twin ON public."drey___auth.attempts" USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c27_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c27_twin ON public."drey___web.sessions" USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c28_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c28_twin ON public.drey__orders USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c2_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c2_twin ON public.drey__openings USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c3_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c3_twin ON public.drey___migrations USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c4_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c4_twin ON public."drey__Values" USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c5_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c5_twin ON public.drey__books USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c6_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c6_twin ON public."drey___files.records" USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c7_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c7_twin ON public."drey___files.holds" USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c8_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c8_twin ON public."drey___files.objects" USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_c9_twin; Type: INDEX; Schema: public; Owner: -
--

CREATE UNIQUE INDEX drey_c9_twin ON public."drey___files.contents" USING btree (twin) WHERE (twin IS NOT NULL);


--
-- Name: drey_changes_collection_id_seq_idx; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_changes_collection_id_seq_idx ON public.drey_changes USING btree (collection, id, seq) WHERE (before IS NOT NULL);


--
-- Name: drey_changes_xid_idx; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_changes_xid_idx ON public.drey_changes USING btree (xid);


--
-- Name: drey_i00000001_btree; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000001_btree ON public."drey__Values" USING btree (public.drey_short_key((doc -> 'value'::text), 1400), id);


--
-- Name: drey_i00000001_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000001_gin ON public."drey__Values" USING gin (public.drey_keys(doc, ARRAY['value'::text], '{-1}'::integer[], 200)) WHERE (public.drey_short_key((doc -> 'value'::text), 1400) IS NULL);


--
-- Name: drey_i00000002_btree; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000002_btree ON public."drey__Values" USING btree ((
CASE
    WHEN (public.drey_short_key((doc -> 'value'::text), 700) IS NOT NULL) THEN public.drey_short_key((doc -> 'long'::text), 700)
    ELSE NULL::bytea
END), public.drey_short_key((doc -> 'value'::text), 700) DESC, id);


--
-- Name: drey_i00000002_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000002_gin ON public."drey__Values" USING gin (public.drey_keys(doc, ARRAY['long'::text], '{-1}'::integer[], 200), public.drey_keys(doc, ARRAY['value'::text], '{-1}'::integer[], 200)) WHERE (
CASE
    WHEN (public.drey_short_key((doc -> 'value'::text), 700) IS NOT NULL) THEN public.drey_short_key((doc -> 'long'::text), 700)
    ELSE NULL::bytea
END IS NULL);


--
-- Name: drey_i00000003_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000003_gin ON public."drey__Values" USING gin (doc jsonb_path_ops);


--
-- Name: drey_i00000004_btree; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000004_btree ON public.drey__books USING btree (public.drey_short_key((doc -> 'isbn'::text), 1400), id);


--
-- Name: drey_i00000004_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000004_gin ON public.drey__books USING gin (public.drey_keys(doc, ARRAY['isbn'::text], '{-1}'::integer[], 200)) WHERE (public.drey_short_key((doc -> 'isbn'::text), 1400) IS NULL);


--
-- Name: drey_i00000005_btree; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000005_btree ON public.drey__books USING btree (public.drey_short_key((doc -> 'tags'::text), 1400), id);


--
-- Name: drey_i00000005_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000005_gin ON public.drey__books USING gin (public.drey_keys(doc, ARRAY['tags'::text], '{-1}'::integer[], 200)) WHERE (public.drey_short_key((doc -> 'tags'::text), 1400) IS NULL);


--
-- Name: drey_i00000006_btree; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000006_btree ON public.drey__books USING btree (id) WHERE (terms_of IS DISTINCT FROM 6);


--
-- Name: drey_i00000006_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000006_gin ON public.drey__books USING gin (terms);


--
-- Name: drey_i00000007_btree; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000007_btree ON public."drey___files.records" USING btree (public.drey_plain(doc, ARRAY['file'::text, 'path'::text], 1400), id);


--
-- Name: drey_i00000007_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000007_gin ON public."drey___files.records" USING gin (public.drey_keys(doc, ARRAY['file'::text, 'path'::text], '{-1,-1}'::integer[], 200)) WHERE (public.drey_plain(doc, ARRAY['file'::text, 'path'::text], 1400) IS NULL);


--
-- Name: drey_i00000008_btree; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000008_btree ON public."drey___files.records" USING btree (public.drey_short_key((doc -> 'due'::text), 1400), id);


--
-- Name: drey_i00000008_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000008_gin ON public."drey___files.records" USING gin (public.drey_keys(doc, ARRAY['due'::text], '{-1}'::integer[], 200)) WHERE (public.drey_short_key((doc -> 'due'::text), 1400) IS NULL);


--
-- Name: drey_i00000009_btree; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000009_btree ON public."drey___files.holds" USING btree (public.drey_short_key((doc -> 'collection'::text), 1400), id);


--
-- Name: drey_i00000009_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000009_gin ON public."drey___files.holds" USING gin (public.drey_keys(doc, ARRAY['collection'::text], '{-1}'::integer[], 200)) WHERE (public.drey_short_key((doc -> 'collection'::text), 1400) IS NULL);


--
-- Name: drey_i00000010_btree; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000010_btree ON public."drey___files.objects" USING btree (public.drey_short_key((doc -> 'trash'::text), 1400), id);


--
-- Name: drey_i00000010_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000010_gin ON public."drey___files.objects" USING gin (public.drey_keys(doc, ARRAY['trash'::text], '{-1}'::integer[], 200)) WHERE (public.drey_short_key((doc -> 'trash'::text), 1400) IS NULL);


--
-- Name: drey_i00000011_btree; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000011_btree ON public."drey___history.books" USING btree (public.drey_short_key((doc -> 'until'::text), 1400), id);


--
-- Name: drey_i00000011_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000011_gin ON public."drey___history.books" USING gin (public.drey_keys(doc, ARRAY['until'::text], '{-1}'::integer[], 200)) WHERE (public.drey_short_key((doc -> 'until'::text), 1400) IS NULL);


--
-- Name: drey_i00000012_btree; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000012_btree ON public.drey__loans USING btree (public.drey_short_key((doc -> 'due'::text), 1400), id);


--
-- Name: drey_i00000012_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000012_gin ON public.drey__loans USING gin (public.drey_keys(doc, ARRAY['due'::text], '{-1}'::integer[], 200)) WHERE (public.drey_short_key((doc -> 'due'::text), 1400) IS NULL);


--
-- Name: drey_i00000013_btree; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000013_btree ON public.drey__loans USING btree (public.drey_short_key((doc -> 'book'::text), 1400), id);


--
-- Name: drey_i00000013_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000013_gin ON public.drey__loans USING gin (public.drey_keys(doc, ARRAY['book'::text], '{-1}'::integer[], 200)) WHERE (public.drey_short_key((doc -> 'book'::text), 1400) IS NULL);


--
-- Name: drey_i00000014_btree; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000014_btree ON public.drey__offers USING btree (public.drey_short_key((doc -> '_expires_at'::text), 1400), id);


--
-- Name: drey_i00000014_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000014_gin ON public.drey__offers USING gin (public.drey_keys(doc, ARRAY['_expires_at'::text], '{-1}'::integer[], 200)) WHERE (public.drey_short_key((doc -> '_expires_at'::text), 1400) IS NULL);


--
-- Name: drey_i00000015_btree; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000015_btree ON public.drey__pages USING btree (public.drey_short_key((doc -> 'slug'::text), 1400), id);


--
-- Name: drey_i00000015_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000015_gin ON public.drey__pages USING gin (public.drey_keys(doc, ARRAY['slug'::text], '{-1}'::integer[], 200)) WHERE (public.drey_short_key((doc -> 'slug'::text), 1400) IS NULL);


--
-- Name: drey_i00000016_btree; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000016_btree ON public.drey__pages USING btree ((
CASE
    WHEN (public.drey_short_key((doc -> 'position'::text), 700) IS NOT NULL) THEN public.drey_short_key((doc -> 'menu'::text), 700)
    ELSE NULL::bytea
END), public.drey_short_key((doc -> 'position'::text), 700), id);


--
-- Name: drey_i00000016_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000016_gin ON public.drey__pages USING gin (public.drey_keys(doc, ARRAY['menu'::text], '{-1}'::integer[], 200), public.drey_keys(doc, ARRAY['position'::text], '{-1}'::integer[], 200)) WHERE (
CASE
    WHEN (public.drey_short_key((doc -> 'position'::text), 700) IS NOT NULL) THEN public.drey_short_key((doc -> 'menu'::text), 700)
    ELSE NULL::bytea
END IS NULL);


--
-- Name: drey_i00000017_btree; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000017_btree ON public.drey__pages USING btree (id) WHERE (terms_of IS DISTINCT FROM 17);


--
-- Name: drey_i00000017_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000017_gin ON public.drey__pages USING gin (terms);


--
-- Name: drey_i00000018_btree; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000018_btree ON public."drey___history.pages" USING btree (public.drey_short_key((doc -> 'until'::text), 1400), id);


--
-- Name: drey_i00000018_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000018_gin ON public."drey___history.pages" USING gin (public.drey_keys(doc, ARRAY['until'::text], '{-1}'::integer[], 200)) WHERE (public.drey_short_key((doc -> 'until'::text), 1400) IS NULL);


--
-- Name: drey_i00000019_btree; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000019_btree ON public."drey___auth.users" USING btree (public.drey_short_key((doc -> 'email'::text), 1400), id);


--
-- Name: drey_i00000019_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000019_gin ON public."drey___auth.users" USING gin (public.drey_keys(doc, ARRAY['email'::text], '{-1}'::integer[], 200)) WHERE (public.drey_short_key((doc -> 'email'::text), 1400) IS NULL);


--
-- Name: drey_i00000020_btree; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000020_btree ON public."drey___auth.users" USING btree (public.drey_short_key((doc -> 'roles'::text), 1400), id);


--
-- Name: drey_i00000020_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000020_gin ON public."drey___auth.users" USING gin (public.drey_keys(doc, ARRAY['roles'::text], '{-1}'::integer[], 200)) WHERE (public.drey_short_key((doc -> 'roles'::text), 1400) IS NULL);


--
-- Name: drey_i00000021_btree; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000021_btree ON public."drey___auth.sessions" USING btree (public.drey_short_key((doc -> 'user'::text), 1400), id);


--
-- Name: drey_i00000021_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000021_gin ON public."drey___auth.sessions" USING gin (public.drey_keys(doc, ARRAY['user'::text], '{-1}'::integer[], 200)) WHERE (public.drey_short_key((doc -> 'user'::text), 1400) IS NULL);


--
-- Name: drey_i00000022_btree; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000022_btree ON public."drey___auth.credentials" USING btree (public.drey_short_key((doc -> 'user'::text), 1400), id);


--
-- Name: drey_i00000022_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000022_gin ON public."drey___auth.credentials" USING gin (public.drey_keys(doc, ARRAY['user'::text], '{-1}'::integer[], 200)) WHERE (public.drey_short_key((doc -> 'user'::text), 1400) IS NULL);


--
-- Name: drey_i00000023_btree; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000023_btree ON public."drey___jobs.records" USING btree ((
CASE
    WHEN ((public.drey_short_key((doc -> 'lane'::text), 350) IS NOT NULL) AND (public.drey_short_key((doc -> 'rank'::text), 350) IS NOT NULL) AND (public.drey_short_key((doc -> 'at'::text), 350) IS NOT NULL)) THEN public.drey_short_key((doc -> 'state'::text), 350)
    ELSE NULL::bytea
END), public.drey_short_key((doc -> 'lane'::text), 350), public.drey_short_key((doc -> 'rank'::text), 350), public.drey_short_key((doc -> 'at'::text), 350), id);


--
-- Name: drey_i00000023_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000023_gin ON public."drey___jobs.records" USING gin (public.drey_keys(doc, ARRAY['state'::text], '{-1}'::integer[], 200), public.drey_keys(doc, ARRAY['lane'::text], '{-1}'::integer[], 200), public.drey_keys(doc, ARRAY['rank'::text], '{-1}'::integer[], 200), public.drey_keys(doc, ARRAY['at'::text], '{-1}'::integer[], 200)) WHERE (
CASE
    WHEN ((public.drey_short_key((doc -> 'lane'::text), 350) IS NOT NULL) AND (public.drey_short_key((doc -> 'rank'::text), 350) IS NOT NULL) AND (public.drey_short_key((doc -> 'at'::text), 350) IS NOT NULL)) THEN public.drey_short_key((doc -> 'state'::text), 350)
    ELSE NULL::bytea
END IS NULL);


--
-- Name: drey_i00000024_btree; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000024_btree ON public."drey___jobs.records" USING btree (public.drey_short_key((doc -> 'unique'::text), 1400), id);


--
-- Name: drey_i00000024_gin; Type: INDEX; Schema: public; Owner: -
--

CREATE INDEX drey_i00000024_gin ON public."drey___jobs.records" USING gin (public.drey_keys(doc, ARRAY['unique'::text], '{-1}'::integer[], 200)) WHERE (public.drey_short_key((doc -> 'unique'::text), 1400) IS NULL);


--
-- Name: drey__books drey_i00000004_delete; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER drey_i00000004_delete AFTER DELETE ON public.drey__books REFERENCING OLD TABLE AS old_rows FOR EACH STATEMENT EXECUTE FUNCTION public.drey_i00000004_keep();


--
-- Name: drey__books drey_i00000004_insert; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER drey_i00000004_insert AFTER INSERT ON public.drey__books REFERENCING NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.drey_i00000004_keep();


--
-- Name: drey__books drey_i00000004_update; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER drey_i00000004_update AFTER UPDATE ON public.drey__books REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.drey_i00000004_keep();


--
-- Name: drey__books drey_i00000005_delete; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER drey_i00000005_delete AFTER DELETE ON public.drey__books REFERENCING OLD TABLE AS old_rows FOR EACH STATEMENT EXECUTE FUNCTION public.drey_i00000005_keep();


--
-- Name: drey__books drey_i00000005_insert; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER drey_i00000005_insert AFTER INSERT ON public.drey__books REFERENCING NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.drey_i00000005_keep();


--
-- Name: drey__books drey_i00000005_update; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER drey_i00000005_update AFTER UPDATE ON public.drey__books REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.drey_i00000005_keep();


--
-- Name: drey__pages drey_i00000015_delete; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER drey_i00000015_delete AFTER DELETE ON public.drey__pages REFERENCING OLD TABLE AS old_rows FOR EACH STATEMENT EXECUTE FUNCTION public.drey_i00000015_keep();


--
-- Name: drey__pages drey_i00000015_insert; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER drey_i00000015_insert AFTER INSERT ON public.drey__pages REFERENCING NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.drey_i00000015_keep();


--
-- Name: drey__pages drey_i00000015_update; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER drey_i00000015_update AFTER UPDATE ON public.drey__pages REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.drey_i00000015_keep();


--
-- Name: drey___auth.users drey_i00000019_delete; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER drey_i00000019_delete AFTER DELETE ON public."drey___auth.users" REFERENCING OLD TABLE AS old_rows FOR EACH STATEMENT EXECUTE FUNCTION public.drey_i00000019_keep();


--
-- Name: drey___auth.users drey_i00000019_insert; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER drey_i00000019_insert AFTER INSERT ON public."drey___auth.users" REFERENCING NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.drey_i00000019_keep();


--
-- Name: drey___auth.users drey_i00000019_update; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER drey_i00000019_update AFTER UPDATE ON public."drey___auth.users" REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.drey_i00000019_keep();


--
-- Name: drey___jobs.records drey_i00000024_delete; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER drey_i00000024_delete AFTER DELETE ON public."drey___jobs.records" REFERENCING OLD TABLE AS old_rows FOR EACH STATEMENT EXECUTE FUNCTION public.drey_i00000024_keep();


--
-- Name: drey___jobs.records drey_i00000024_insert; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER drey_i00000024_insert AFTER INSERT ON public."drey___jobs.records" REFERENCING NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.drey_i00000024_keep();


--
-- Name: drey___jobs.records drey_i00000024_update; Type: TRIGGER; Schema: public; Owner: -
--

CREATE TRIGGER drey_i00000024_update AFTER UPDATE ON public."drey___jobs.records" REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.drey_i00000024_keep();


--
-- Name: drey_indexes drey_indexes_collection_fkey; Type: FK CONSTRAINT; Schema: public; Owner: -
--

ALTER TABLE ONLY public.drey_indexes
    ADD CONSTRAINT drey_indexes_collection_fkey FOREIGN KEY (collection) REFERENCES public.drey_collections(id) ON DELETE CASCADE;


--
-- PostgreSQL database dump complete
--

\unrestrict WqpqcYIz4HjN1MClh3VsHXooCXUg4G36sOCAnrOKZKW2dZWB8AS2rcJ3AIwO8sc
