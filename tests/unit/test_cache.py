"""Results by key, many to a file."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.workspace.cache import FULL_COUNT, ResultCache, compact


@given(texts=st.lists(st.text().filter(lambda text: "\0" not in text)), name=st.text(min_size=1))
def test_tables_come_back_as_they_were(tmp_path_factory, texts, name):
    folder = tmp_path_factory.mktemp("cache")
    numbers = np.arange(len(texts))
    with ResultCache(folder).writing() as cache:
        cache.put("key", {"a": {name: np.array(texts, object)}, "b": {"n": numbers}})
    tables = ResultCache(folder).read("key")
    assert list(tables["a"][name]) == texts and list(tables["b"]["n"]) == list(numbers)


def test_many_small_runs_leave_few_files(tmp_path):
    keys = set()
    for run in range(40):
        with ResultCache(tmp_path).writing() as cache:
            for number in range(10 * run, 10 * run + 10):
                cache.put(str(number), {"table": {"number": np.array([number])}})
                keys.add(str(number))
        keys.discard(str(run))
        compact(tmp_path, keys, World())
    assert len(list(tmp_path.iterdir())) <= 2 * len(keys) / FULL_COUNT + 1
    cache = ResultCache(tmp_path)
    assert all(cache.read(key)["table"]["number"] == int(key) for key in keys)
