"""The undo log, on which every trace and every failed call relies."""

from types import SimpleNamespace

from flexsn.stepping.places import Place, UndoLog


def test_every_kind_of_place_gets_its_value_back():
    closed = "old"

    def function():
        return closed

    holder, table, items = SimpleNamespace(name="old"), {"key": "old"}, ["old"]
    pairs = (holder, "name"), (holder, "new"), (table, "key"), (table, 1), (items, 0), (function, 0)
    with UndoLog() as log:
        for value in ("first", "second"):
            for pair in pairs:
                log.assign(Place(*pair), value)
        assert {*vars(holder).values(), *table.values(), *items, function()} == {"second"}
    assert vars(holder) == {"name": "old"} and table == {"key": "old"}
    assert items == ["old"] and function() == "old"


def test_another_s_assignment_stands_unless_the_place_was_saved():
    holder = SimpleNamespace(lent="old", saved="old")
    with UndoLog([Place(holder, "saved")]) as log:
        log.assign(Place(holder, "lent"), "ours")
        holder.lent = holder.saved = "theirs"
    assert (holder.lent, holder.saved) == ("theirs", "old")
