"""The code in the README, the docs and the examples runs, without warnings. Blocks fenced as `py` need outside data."""

import doctest
import re
import runpy
import sys
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import skmort

matplotlib.use("Agg")
ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M))
}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES)
def test_page(page, capsys):
    exec(compile("\n".join(PAGES[page]), page, "exec"), {"__name__": "__main__"})
    assert capsys.readouterr().out or pyplot.get_fignums()


def test_the_examples_in_the_docstrings():
    modules = (skmort, skmort.experience, skmort.metrics, skmort.model_selection, skmort.plotting)
    public = [getattr(module, name) for module in modules for name in module.__all__]
    classes = [own for own in public if isinstance(own, type)]
    methods = [getattr(own, name, None) for own in classes for name in dir(own) if not name.startswith("_")]
    texts = {own.__doc__ for own in public + methods if re.search(">>> (import|from) skmort", own.__doc__ or "")}
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    results = [runner.run(parser.get_doctest(text, {}, text.splitlines()[0], None, 0)) for text in texts]
    assert len(results) >= 10 and not any(result.failed for result in results)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("quickstart", "26% of the variance"),
        ("qatar", "1.05"),
        ("pakistan", " 85 "),
        ("denmark", "Lee-Carter"),
        ("pension_scheme", "lower mortality the value rises"),
        ("small_areas", "Outliers: Area 7"),
        ("excess_deaths", "excess_lower"),
        ("published_groups", "2012 52325"),
    ],
)
def test_example(name, expected, capsys):
    runpy.run_path(ROOT / "examples" / f"{name}.py")
    assert expected in capsys.readouterr().out
    assert Path("quickstart.png").exists() == (name == "quickstart")


def test_every_image_of_the_plots_page_is_made_by_its_script():
    runpy.run_path(ROOT / "examples" / "plots.py")
    shown = re.findall(r"images/(\w+\.png)", (ROOT / "docs" / "plots.md").read_text(encoding="utf-8"))
    assert sorted(shown) == sorted(path.name for path in Path().glob("*.png"))


def test_the_gee_papers_example(external, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["gee_paper.py", *map(str, (external / "hmd").glob("*ltper_1x1.txt"))])
    runpy.run_path(ROOT / "examples" / "gee_paper.py")
    assert re.search(r"exchangeable +5\.01 +493\.01", capsys.readouterr().out)
