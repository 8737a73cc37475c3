"""The one bounded cache."""

from flexsn.host.lru import LRU


def test_it_drops_what_was_used_the_longest_ago():
    cache = LRU(2)
    cache.keep("a", 1), cache.keep("b", 2)
    assert cache.find("a") == 1
    cache.keep("c", 3)
    assert cache.find("b") is None and cache.latest_first() == [("c", 3), ("a", 1)]


def test_the_first_value_of_a_key_stands():
    cache = LRU()
    assert cache.keep("a", 1) == cache.keep("a", 2) == 1
