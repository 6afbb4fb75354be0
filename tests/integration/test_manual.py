"""The notebook runs, the reference leaves nothing out, and the models follow their recipes."""

import json
import re
from pathlib import Path

import pytest
import yaml

import seisbatch
from manual import notebook, reference
from seisbatch.engine.job import load_settings
from seisbatch.jobfile import checking
from seisbatch.networks.weights import SHIPPED

ROOT = Path(__file__).parents[2]


def test_the_notebook_goes_from_files_to_a_figure():
    page = notebook.as_markdown(notebook.executed())
    assert "data:image/png" in page
    # TauP has -0.25 s/° for S410S.
    slope = float(re.search(r"S410S trend: .* at 125°, (\S+) s/°", page)[1])
    assert slope == pytest.approx(-0.25, abs=0.1)


@pytest.mark.parametrize("job", checking.bundled_names("jobs"))
def test_every_key_is_in_the_reference_with_a_meaning(job):
    settings = load_settings(job)
    page = reference.job_keys(settings.method)
    for key, description in checking.keys(type(settings)):
        assert description and f"| `{key}` |" in page, key


def test_the_citation_names_this_version_and_the_four_papers():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert citation["version"] == seisbatch.__version__ and len(citation["references"]) == 4


@pytest.mark.parametrize("recipe", sorted(ROOT.glob("recipes/*.yaml")), ids=lambda path: path.stem)
def test_a_shipped_model_was_trained_as_its_recipe_says(recipe):
    training = json.loads((SHIPPED / recipe.stem / "model.json").read_text())["training"]
    settings = load_settings(str(recipe)).model_dump(mode="json")
    del settings["train"]["checkpoint_s"]  # which changes no weight
    assert (training["prepare"], training["train"]) == (settings["prepare"], settings["train"])
    makefile = (ROOT / "Makefile").read_text()
    records = sum(count for name, count in training["counts"].items() if name != "train_examples")
    assert f"RECORDS_{recipe.stem} := {records}\n" in makefile
    assert bool(training["fine_tuned_from"]) == (f"FROM_{recipe.stem} :=" in makefile)
