"""Tables and queries of a PostgreSQL server, which these tests start on loopback."""

import socket

import psycopg
import pytest
from made_files import load, values

from svybayes.data.sources import postgres
from svybayes.data.sources.access import Access
from svybayes.data.sources.download import TransientError
from svybayes.errors import InputError

pytestmark = pytest.mark.server
PASSWORD = "made-up-sesame"
SCRIPT = """
    CREATE TABLE people (id int PRIMARY KEY, y real, money numeric(8, 2), yes bool, county text, day date, tags int[]);
    INSERT INTO people VALUES (2, 5.7, 1.10, true, '01001', '2024-01-02', '{1}'),
        (1, NULL, NULL, NULL, NULL, NULL, NULL),
        (3, 6.5, 1.1, false, e'é,"\\nx', '2024-03-04', '{}');
    COMMENT ON COLUMN people.y IS 'HbA1c';
    CREATE SCHEMA marts;
    CREATE TABLE marts."odd""; --%s" AS SELECT unnest(ARRAY[8, NULL, 7]) AS whole;
    CREATE TABLE nobody (y int);
    CREATE SEQUENCE counter;
"""


@pytest.fixture(scope="module")
def server(postgres_address):
    with psycopg.connect(postgres_address) as connection:
        connection.execute("DROP SCHEMA IF EXISTS public, marts CASCADE; CREATE SCHEMA public;" + SCRIPT)
    return postgres_address


@pytest.fixture
def read(server, tmp_path, monkeypatch):
    monkeypatch.setenv("WAREHOUSE_URL", server)

    def read(columns=("y",), options=None, **entry):
        return load(tmp_path, [{"connection": "WAREHOUSE_URL", **entry}], columns, **(options or {}))

    return read


def test_a_table_comes_in_the_order_of_its_key_with_its_types(read):
    right = {
        "id": [1, 2, 3],
        "y": [None, 5.7, 6.5],
        "money": [None, 1.1, 1.1],
        "yes": [None, True, False],
        "county": [None, "01001", 'é,"\nx'],
        "day": [None, "2024-01-02", "2024-03-04"],
    }
    data = read(right, table="People")
    assert {name: values(data.frame[name]) for name in right} == right
    assert data.labels["y"] == "HbA1c"
    assert values(read(["id"], table="people", types={"id": "text"}).frame.id) == ["1", "2", "3"]
    assert values(read(["whole"], table='marts.odd"; --%s').frame.whole) == [None, 7, 8]


def test_a_query_is_cached_by_its_rows(read, server):
    query = {"query": "SELECT id * 2 AS y FROM people WHERE county LIKE '0%' OR id > 9 ORDER BY id -- even\n;"}
    first = read(**query)
    assert (values(first.frame.y), read(**query).warehouse) == ([4], first.warehouse)
    with psycopg.connect(server, autocommit=True) as connection:
        connection.execute("INSERT INTO people (id) VALUES (10)")
        assert values(read(**query).frame.y) == [4, 20]
        connection.execute("DELETE FROM people WHERE id = 10")
    assert read(**query).inputs == first.inputs


@pytest.mark.parametrize(
    "query",
    [
        "DELETE FROM people RETURNING y",
        "WITH gone AS (DELETE FROM people RETURNING y) SELECT * FROM gone",
        "SELECT 1 AS y; COMMIT; DELETE FROM people",
        "SELECT 1 AS y) TO STDOUT; COMMIT; DELETE FROM people; COPY (SELECT 1",
        "SELECT nextval('counter') AS y",
    ],
)
def test_a_query_cannot_write(read, query):
    with pytest.raises(InputError, match="one SELECT"):
        read(query=query)
    assert len(read(table="people").frame) == 3


def test_a_table_that_is_absent_empty_or_locked_is_named(read, server, monkeypatch):
    with pytest.raises(InputError, match=r"WAREHOUSE_URL: there is no table 'peple'.*people"):
        read(table="peple")
    with pytest.raises(InputError, match="WAREHOUSE_URL/nobody: there are no rows"):
        read(table="nobody")
    monkeypatch.setattr(postgres, "LOCK_SECONDS", 0.05)
    with psycopg.connect(server) as connection:
        connection.execute("LOCK people")
        with pytest.raises(TransientError, match="WAREHOUSE_URL/people: the table is locked"):
            read(table="people")


def test_no_error_tells_the_credentials(read, server, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        addresses = {
            server.replace(PASSWORD, "wrong-sesame"): "refused the user or the password",
            server + "x": "no such database",
            server.replace(PASSWORD, "%sesame"): "does not hold the address",
            server.replace(PASSWORD, "a@sesame"): "does not hold the address",
            "sesame": "does not hold the address",
            f"host=127.0.0.1 port={closed.getsockname()[1]} password=sesame": "cannot be reached",
            "": "is not set",
        }
        for address, said in addresses.items():
            monkeypatch.setenv("WAREHOUSE_URL", address)
            with pytest.raises((InputError, TransientError), match=said) as caught:
                read(table="people")
            assert "sesame" not in str(caught.value)
            assert caught.value.__context__ is None
    for entry in ({"connection": server}, {"connection": None, "path": server}):
        with pytest.raises(InputError, match="environment variable") as caught:
            read(table="people", **entry)
        assert "sesame" not in str(caught.value)


def test_a_served_run_uses_only_the_connections_that_the_operator_allows(read):
    with pytest.raises(InputError, match="--allow-source"):
        read(table="people", options={"confine": True, "access": Access(("OTHER_URL",))})
    assert len(read(table="people", options={"confine": True, "access": Access(("WAREHOUSE_URL",))}).frame) == 3
