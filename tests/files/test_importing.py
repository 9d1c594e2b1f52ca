import io

import pytest

from unitrec.errors import InvalidFile, ScaleConflict
from unitrec.files import importing
from unitrec.files.importing import import_file
from unitrec.files.options import Options, quietly
from unitrec.records import Ratings, Scale
from unitrec.store import items, ratings, state

FIVE = "".join(f"u{n},x,{n},{n}000\n" for n in range(1, 6))


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setitem(importing.CHUNK, "ratings", 2)


def load(store, text, kind="ratings", progress=quietly, **options):
    return import_file(store, io.BytesIO(text.encode()), kind, Options(**options), progress)


def stored(store):
    with store.read() as tx:
        return state.read(tx)


def test_a_refused_or_dry_import_leaves_no_trace(store):
    before = stored(store)
    with pytest.raises(InvalidFile):
        load(store, FIVE + "u6,x,bad,0\n", scale=Scale(0, 5))
    report = load(store, FIVE + "u6,x,bad,0\n", scale=Scale(0, 5), dry_run=True, skip_invalid=True)
    assert (report.rows, report.stored, report.skipped) == (6, 5, 1)
    assert stored(store) == before


def test_counts_add_up_to_the_rows(store):
    report = load(store, "u1,x,2,7\n" + FIVE + "u5,x,1,10\n\nu6,x,0,0\n", skip_invalid=True)
    assert (report.rows, report.stored, report.ignored, report.skipped) == (8, 5, 2, 1)
    assert (stored(store).ratings, stored(store).revision) == (5, report.revision)


def test_a_scale_is_stored_and_then_binds_later_imports(store):
    load(store, "ann,x,0\nann,y,4\n", scale=Scale(0, 5))
    assert load(store, "bob,x,0\nbob,y,6\n", skip_invalid=True).errors[0].at == "line 2"
    with pytest.raises(ScaleConflict):
        load(store, "cy,x,2\n", scale=Scale(1, 3), dry_run=True)
    assert (stored(store).scale, stored(store).ratings) == (Scale(0, 5), 3)


def test_running_an_interrupted_import_again_finishes_it(store):
    def interrupt(stage, done, total):
        if stage == "Writing":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        load(store, FIVE, progress=interrupt)
    assert stored(store).ratings == 2
    load(store, FIVE)
    assert stored(store).ratings == 5


def test_others_can_write_between_chunks(store):
    def rate(stage, done, total):
        if stage == "Writing":
            with store.write() as tx:
                ratings.put(tx, [Ratings(["other"], [str(done)], [1.0], [None])])

    load(store, FIVE, progress=rate)
    assert stored(store).ratings == 5 + 3


def test_a_scale_declared_meanwhile_stops_the_import_with_the_remedy(store):
    def narrow(stage, done, total):
        with store.write() as tx:
            state.set_scale(tx, Scale(1, 3))

    with pytest.raises(ScaleConflict, match="again"):
        load(store, FIVE, progress=narrow)


def test_a_column_that_the_file_lacks_keeps_its_stored_value(store):
    load(store, "item,title,tags\n1,Heat,a|b\n", "items")
    load(store, "item,available\n1,false\n", "items")
    with store.read() as tx:
        found = items.get(tx, "1")
    assert found == {
        "item": "1",
        "title": "Heat",
        "tags": ["a", "b"],
        "available": False,
        "attributes": {},
    }
