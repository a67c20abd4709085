"""`help()` is enough for every public name: it describes each argument, and its example runs."""

import doctest
import inspect
import re
from operator import attrgetter

import pytest

import fracfem
from fracfem.stepping import iterator

PUBLIC = [*fracfem.__all__, "Orders.distributed", "Run", "Run.save", "Step"]
# A heading of NumPy's style, and all up to the next one.
SECTION = re.compile(r"^(?:Parameters|Attributes)\n-+\n(.*?)(?=^\w+\n-+$|\Z)", re.M | re.S)
# The names of an entry, perhaps their type, and below them an indented description.
ENTRY = re.compile(r"^([\w*, ]+?)(?: : .*)?\n +\S", re.M)

each_name = pytest.mark.parametrize("name", PUBLIC)


def named(name):
    home = iterator if name.split(".")[0] in ("Run", "Step") else fracfem
    return attrgetter(name)(home)


def arguments(thing):
    if thing is iterator.Run:  # only `march` makes one, so a user meets its attributes
        return {name for name, member in vars(thing).items() if isinstance(member, property)}
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return set()
    function = thing.__init__ if inspect.isclass(thing) else thing
    return set(inspect.signature(function).parameters) - {"self"}


def described(text):
    entries = ENTRY.findall("".join(SECTION.findall(text)))
    return {name.strip("* ") for entry in entries for name in entry.split(",")}


@each_name
def test_every_argument_is_described(name):
    thing = named(name)
    assert arguments(thing) - described(inspect.cleandoc(thing.__doc__)) == set()


@each_name
@pytest.mark.filterwarnings("error::fracfem.FracfemWarning")
def test_the_example_prints_what_it_says(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(named(name).__doc__, {}, name, None, 0)
    assert any(example.want for example in test.examples), f"{name} has no example with a result"
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert not runner.run(test, out=report.append).failed, "".join(report)
