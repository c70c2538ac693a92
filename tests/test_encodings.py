"""Without a named encoding, Windows reads and writes text in its own code page."""

import ast

from tests.helpers import ROOT

# Where the mode and the encoding stand among each call's positional arguments.
FUNCTIONS = {"open": (1, 3)}
METHODS = {"open": (0, 2), "read_text": (None, 0), "write_text": (None, 1)}


def lacks_encoding(call):
    if isinstance(call.func, ast.Attribute):
        places = METHODS.get(call.func.attr)
        if call.func.attr == "open" and call.args and not isinstance(call.args[0], ast.Constant):
            return False  # a path's `open` starts with a mode, and other objects' with what they open
    else:
        places = FUNCTIONS.get(getattr(call.func, "id", None))
    if places is None:
        return False
    given = dict(enumerate(call.args)) | {keyword.arg: keyword.value for keyword in call.keywords}
    mode = given.get("mode") or (given.get(places[0]) if places[0] is not None else None)
    binary = mode is not None and any("b" in str(n.value) for n in ast.walk(mode) if isinstance(n, ast.Constant))
    return not (binary or "encoding" in given or places[1] in given)


def unnamed(source):
    return [node.lineno for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call) and lacks_encoding(node)]


def test_the_check_finds_them():
    assert unnamed("open(p)\np.read_text()\np.open('w')\np.open('rb')\np.write_text(t, encoding='utf-8')") == [1, 2, 3]


def test_text_is_read_and_written_in_a_named_encoding():
    found = {path.name: lines for path in ROOT.glob("ecg_lm/**/*.py") if (lines := unnamed(path.read_bytes()))}
    assert not found
