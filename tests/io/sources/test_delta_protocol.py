"""Delta tables as other writers leave them. The logs are written by hand, after the protocol."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from snstream import SphericalKMeans, open_source
from snstream.errors import DataError
from tests.io.samples import IDS, MATRIX, column_of, rows_of, saved
from tests.io.tables import spark

deltalake = pytest.importorskip("deltalake")


def array(items):
    return {"type": "array", "elementType": items, "containsNull": True}


def struct(*fields):
    return {"type": "struct", "fields": list(fields)}


def field(name, type_, number=None):
    mapped = {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": f"c{number}"}
    return {"name": name, "type": type_, "nullable": True, "metadata": mapped if number else {}}


def stored(number, type_, mode):
    """Where columns are mapped by id, their names in a file mean nothing."""
    name = f"c{number}" if mode == "name" else f"c{99 - number}"
    return pa.field(name, type_, metadata={"PARQUET:field_id": str(number)})


FLOATS = pa.list_(pa.float32())


class Log:
    def __init__(self, folder, fields, mode="none", features=None):
        self.folder, self.version = folder, 0
        protocol = {"minReaderVersion": 2, "minWriterVersion": 5}
        if features is not None:
            protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
            protocol |= {"readerFeatures": features, "writerFeatures": features}
        about = {"id": "t", "format": {"provider": "parquet", "options": {}}}
        about |= {"partitionColumns": [], "schemaString": json.dumps(struct(*fields))}
        about["configuration"] = {"delta.columnMapping.mode": mode}
        self.write([{"protocol": protocol}, {"metaData": about}])

    def write(self, actions):
        name = f"_delta_log/{self.version:020}.json"
        saved(self.folder, name, "\n".join(map(json.dumps, actions)))
        self.version += 1

    def commit(self, added, removed=(), operation="WRITE"):
        change = {"dataChange": operation != "OPTIMIZE"}
        actions = [{"commitInfo": {"operation": operation}}]
        actions += [{"remove": {"path": name, **change}} for name in removed]
        for name, table in added.items():
            pq.write_table(table, self.folder / name)
            facts = {"size": (self.folder / name).stat().st_size, "modificationTime": self.version}
            actions.append({"add": {"path": name, "partitionValues": {}, **facts, **change}})
        self.write(actions)


@pytest.mark.parametrize("mode", ["name", "id"])
def test_fields_are_found_after_they_were_moved_dropped_added_and_widened(tmp_path, mode):
    pair = struct(field("b", "long", 7), field("a", "long", 6), field("late", "string", 8))
    inner = struct(field("text", array("double"), 3), field("image", array("float"), 2))
    tags = {"type": "map", "keyType": "string", "valueContainsNull": True}
    tags["valueType"] = struct(field("y", "long", 12), field("x", "long", 11))
    fields = [field("emb", inner, 1), field("pairs", array(pair), 5), field("tags", tags, 10)]
    log = Log(tmp_path, fields, mode, ["columnMapping", "typeWidening"])

    def of(type_, *numbers):
        return pa.struct([stored(number, type_, mode) for number in numbers])

    types = {1: of(FLOATS, 4, 2, 3), 5: pa.large_list(of(pa.int32(), 6, 7))}
    types[10] = pa.map_(pa.string(), of(pa.int8(), 11, 12))
    columns = [
        [(2 * row, -row, row) for row in MATRIX],
        [[(n, -n), None] if n else None for n in range(30)],
        [[("k", (n, -n))] for n in range(30)],
    ]
    schema = pa.schema([stored(number, type_, mode) for number, type_ in types.items()])
    log.commit({"a": pa.table(columns, schema=schema)})
    source = open_source(tmp_path, column="emb.text")
    assert_array_equal(rows_of(source, 3), MATRIX[3:])
    assert source.dtype == np.float64
    assert column_of(source, "pairs", 0, 2) == [None, [{"b": -1, "a": 1, "late": None}, None]]
    assert column_of(source, "tags", 7, 8) == [[("k", {"y": -7, "x": 7})]]


def test_mapping_by_id_refuses_a_file_without_ids(tmp_path):
    log = Log(tmp_path, [field("v", array("float"), 1)], "id")
    log.commit({"a": pa.table({"c1": list(MATRIX)})})
    with pytest.raises(DataError, match="/a has no field ids"):
        open_source(tmp_path)


def test_mapping_counts_only_where_the_protocol_supports_it(tmp_path):
    log = Log(tmp_path, [field("v", array("float"))], "name", ["timestampNtz"])
    log.commit({"a": pa.table({"v": list(MATRIX)})})
    assert_array_equal(rows_of(open_source(tmp_path)), MATRIX)


@pytest.mark.parametrize(("mode", "checkpoint"), [("none", 0), ("none", 1), ("name", 1), ("id", 0)])
def test_spark_vectors(tmp_path, mode, checkpoint):
    parts = field("type", "byte"), field("size", "integer"), field("indices", array("integer"))
    udt = {"type": "udt", "class": "org.apache.spark.ml.linalg.VectorUDT"}
    udt["sqlType"] = struct(*parts, field("values", array("double")))
    plain = mode == "none"
    fields = [field("id", "string", not plain and 1), field("features", udt, not plain and 2)]
    vectors = pa.array([spark(row, sparse=row[0] > 0) for row in MATRIX])
    table = pa.table({"id": IDS, "features": vectors})
    if not plain:
        schema = pa.schema([stored(1, pa.string(), mode), stored(2, vectors.type, mode)])
        table = pa.table(table.columns, schema=schema)
    # `deltalake` writes no checkpoint of such a type, so it gets the schema afterwards.
    Log(tmp_path, fields[:1] if checkpoint else fields, mode).commit({"a": table})
    if checkpoint:
        deltalake.DeltaTable(tmp_path).create_checkpoint()
        file = next(tmp_path.glob("_delta_log/*.parquet"))
        actions = (written := pq.read_table(file)).to_pylist()
        about = next(action["metaData"] for action in actions if action["metaData"])
        about["schemaString"] = json.dumps(struct(*fields))
        pq.write_table(pa.Table.from_pylist(actions, written.schema), file)
        (tmp_path / f"_delta_log/{0:020}.json").unlink()
    source = open_source(tmp_path)
    assert_array_equal(rows_of(source), MATRIX)
    assert column_of(source) == IDS


def rows(*ranges):
    return pa.table({"v": [MATRIX[row] for own in ranges for row in own]})


BIG, MONDAY, TUESDAY, NEW, NEWER = range(18), *(range(n, n + 3) for n in (18, 21, 24, 27))


@pytest.fixture
def fitted(tmp_path):
    log = Log(tmp_path, [field("v", array("float"))])
    for name, own in ("big", BIG), ("monday", MONDAY), ("tuesday", TUESDAY):
        log.commit({name: rows(own)})
    return log, SphericalKMeans(2, random_state=0, n_jobs=1).fit(tmp_path)


@pytest.mark.parametrize("operation", ["OPTIMIZE", "MERGE"])
@pytest.mark.parametrize("files", [[(NEW, TUESDAY, MONDAY)], [(NEW, TUESDAY), (MONDAY,)]])
def test_update_finds_new_rows_among_old_ones(fitted, files, operation):
    """The first, the middle and the last old row all keep their places."""
    log, model = fitted
    log.commit({"new": rows(NEW)})
    joined = {f"joined{n}": rows(*own) for n, own in enumerate(files)}
    log.commit(joined, ["monday", "tuesday", "new"], operation)
    with pytest.warns(UserWarning, match="all rows are fitted again"):
        assert model.update(log.folder).n_samples_seen_ == 24 + len(NEW)


@pytest.mark.parametrize("mixed", [False, True])
def test_update_after_the_log_was_cleaned(fitted, mixed):
    log, model = fitted
    log.commit({"new": rows(NEW)})
    if mixed:
        log.commit({"joined": rows(NEW, TUESDAY, MONDAY)}, ["monday", "tuesday", "new"], "OPTIMIZE")
    log.commit({"newer": rows(NEWER)})
    deltalake.DeltaTable(log.folder).create_checkpoint()
    for file in sorted(log.folder.glob("_delta_log/*.json"))[:-1]:
        file.unlink()
    if mixed:
        with pytest.warns(UserWarning, match="all rows are fitted again"):
            assert model.update(log.folder).n_samples_seen_ == 30
    else:
        assert model.update(log.folder).last_update_["rows"] == 6


def test_update_goes_on_where_old_and_new_rows_were_compacted_apart(fitted):
    log, model = fitted
    log.commit({"old": rows(MONDAY, TUESDAY)}, ["monday", "tuesday"], "OPTIMIZE")
    log.commit({"new": rows(NEW), "newer": rows(NEWER)})
    log.commit({"both": rows(NEWER, NEW)}, ["new", "newer"], "OPTIMIZE")
    assert model.update(log.folder).last_update_["rows"] == 6


def test_update_goes_on_where_the_table_was_overwritten_with_more_rows(fitted):
    log, model = fitted
    log.commit({"all": rows(range(30))}, ["big", "monday", "tuesday"])
    assert model.update(log.folder).last_update_["rows"] == 6
