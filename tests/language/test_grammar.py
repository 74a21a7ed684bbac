"""Grammars against the sentences that their rules derive, found by brute force."""

import itertools
import math
import random

import numpy as np
import pytest

from sdcjax import InputError
from sdcjax.language import _compiler
from sdcjax.language.grammar import parse_grammar, read_grammar
from sdcjax.language.meanings import matches, number

LONGEST = 5


def sentences(grammar, longest=LONGEST, tags=False):
    """The best log probability of each sentence of at most `longest` words."""
    found, paths = {}, [((), 0, 0.0)]
    for said, word, score in paths:
        rows = grammar.bigram_pairs[:, 0] == grammar.histories[word]
        for new, more in zip(grammar.bigram_pairs[rows, 1], grammar.bigram[rows], strict=True):
            if new == 1:
                found[said] = max(found.get(said, -math.inf), score + more)
            elif len(said) < longest:
                label = (grammar.words[new], *grammar.slots[new]) if tags else grammar.words[new]
                paths.append(((*said, label), new, score + more))
    assert found.pop(()) == 0
    return found


def texts(rules, longest=LONGEST):
    return {" ".join(said) for said in sentences(parse_grammar(rules), longest)}


def joined(first, second):
    return {a + b for a in first for b in second if len(a + b) <= LONGEST}


def repeated(once):
    result = once
    for _ in range(LONGEST):
        result = result | joined(result, once)
    return result


def random_expansion(rng, depth):
    """Its text, and its sentences as a function of those of the rules."""
    kind = rng.choice("wwr" if depth == 0 else "wr  |||?+*")
    if kind == "w":
        word = rng.choice("abc")
        return word, lambda rules: {(word,)}
    if kind == "r":
        rule = rng.choice("xyz")
        return f"<{rule}>", lambda rules: rules[rule]
    (one, f), (two, g) = (random_expansion(rng, depth - 1) for _ in "12")
    return {
        " ": (f"({one} {two})", lambda rules: joined(f(rules), g(rules))),
        "|": (f"(/2/ {one} | /{rng.choice('23')}/ {two})", lambda rules: f(rules) | g(rules)),
        "?": (f"[{one}]", lambda rules: f(rules) | {()}),
        "+": (f"{one}+", lambda rules: repeated(f(rules))),
        "*": (f"{one}* {{tag}}", lambda rules: repeated(f(rules)) | {()}),
    }[kind]


def test_a_grammar_allows_what_its_rules_derive_or_is_refused():
    compiled = 0
    for seed in range(400):
        rng = random.Random(seed)
        rules = {name: random_expansion(rng, 2) for name in "xyz"}
        derived, before = dict.fromkeys(rules, frozenset()), None
        while derived != before:
            before, derived = derived, {name: f(derived) for name, (_, f) in rules.items()}
        text = "public " + "\n".join(f"<{name}> = {text};" for name, (text, _) in rules.items())
        try:
            grammar = parse_grammar(text)
        except InputError as error:
            assert "finite-state" in str(error) or not derived["x"] - {()}, text
            continue
        assert set(sentences(grammar)) == derived["x"] - {()}, text
        compiled += 1
    assert compiled > 200


@pytest.mark.parametrize(
    "rules, expected",
    [
        ("public <a> = x | x and <a>;", {"x", "x and x", "x and x and x"}),
        ("public <a> = <a> and x | x;", {"x", "x and x", "x and x and x"}),
        ("public <a> = x x <b>; <b> = y | y <a>;", {"x x y"}),
        ("public <a> = x <NULL> y | z <VOID>; public <b> = w;", {"x y", "w"}),
        ('public <a> = "new york" | /0/ never | i\'d;', {"new york", "i'd"}),
        ("#JSGF V1.0 UTF-8 en;\ngrammar a.b; /** <c>\n*/ public <a> = <b.c>; <c> = x;// y", {"x"}),
        ("public <a> = room 21 | (-1..1);", {"room twenty one", "minus one", "zero", "one"}),
        ("public <a> = (10..30,10);", {"ten", "twenty", "thirty"}),
        ("public <a> = 100;", {"one hundred", "a hundred"}),
        ("public <a> = 205;", {"two hundred five", "two hundred and five"}),
    ],
)
def test_the_notation(rules, expected):
    assert texts(rules) == expected


def value_of(words):
    small = "zero one two three four five six seven eight nine ten eleven twelve thirteen "
    small = f"{small} fourteen fifteen sixteen seventeen eighteen nineteen".split()
    tens = ["twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety"]
    values = dict(zip(small + tens, [*range(20), *range(20, 100, 10)], strict=True)) | {"a": 1}
    total = group = 0
    for word in words:
        if scale := {"thousand": 10**3, "million": 10**6}.get(word):
            total, group = total + group * scale, 0
        else:
            group = group * 100 if word == "hundred" else group + values.get(word, 0)
    return (total + group) * (-1 if words[0] == "minus" else 1)


@pytest.mark.parametrize(
    "low, high, step", [(0, 100, 1), (-130, 215, 1), (987, 2103, 1), (-7, 3_000_000, 99_991)]
)
def test_a_range_has_each_of_its_numbers_once(low, high, step):
    spoken = sentences(parse_grammar(f"public <n> = ({low}..{high},{step});"), 20)
    assert {value_of(said) for said in spoken} == set(range(low, high + 1, step))
    assert sum(not {"a", "and"} & {*said} for said in spoken) == len(range(low, high + 1, step))
    assert all(number(said) == value_of(said) for said in spoken)


def test_the_automaton_is_the_smallest():
    assert len(parse_grammar("public <n> = (0..999999999);").words) < 1000
    listed = " | ".join(map(" ".join, itertools.product("ab", "cd", "ef")))
    assert sorted(parse_grammar(f"public <a> = {listed};").words[2:]) == list("abcdef")


def test_weights_are_relative_and_the_rest_is_even():
    found = sentences(parse_grammar("public <a> = /6/ x | /1.5/ go (up | down) | /0.5/ go back;"))
    shares = {" ".join(said): math.exp(score) for said, score in found.items()}
    expected = {"x": 6 / 8, "go up": 0.75 / 8, "go down": 0.75 / 8, "go back": 0.5 / 8}
    assert shares == pytest.approx(expected, rel=1e-4)


def test_tags_mark_the_words_that_they_follow():
    grammar = parse_grammar("public <a> = x y {one} (z { two } <b>) {three}; <b> = x;")
    expected = ("x",), ("y", "one"), ("z", "three", "two"), ("x", "three")
    assert list(sentences(grammar, tags=True)) == [expected]


DOUBLING = "\n".join(f"<r{n}> = <r{n + 1}> <r{n + 1}>;" for n in range(60)) + "<r60> = x | y;"


@pytest.mark.parametrize(
    "rules, message",
    [
        ("public <a> = x\n<b> = y;", "2: a ';' is missing before the rule <b>"),
        ("\npublic <a> = x\n\n", "2: expected ';' at the end of <a>, but found the end"),
        ("public <a> = (x\n| y;", r"2: expected '\)' to close the '\(' of line 1"),
        ("public <a> = x |\n| y;", "2: expected a word, but found '|'"),
        ("public <a> =\n<colur>; <colour> = red;", "2: <colur> is not .* mean <colour>"),
        ("public <a> = x;\n<a> = y;", "2: <a> is already defined on line 1"),
        ("\n<a> = x;", "2: no rule is public"),
        ("", "1: no rule is public"),
        ("yes\nno", "1: expected a rule"),
        ("public <a> = x;\n/* y", "2: this comment is not closed"),
        ("public <a> = x {b;", "1: this tag is not closed"),
        ("public <a> = /-1/ x | /1/ y;", "1: a weight is a number"),
        ("public <a> = (9..1);", "1: the range 9..1 must rise"),
        ("public <a> = (1..2.5);", "1: a range is written like"),
        ("public <a> = (0..99999999999999);", "1: numbers go up to"),
        ("import <b.*>; public <a> = x;", "1: <b..> needs b.gram or b.jsgf"),
        ("public <a> = go (please)?;", "1: the punctuation of '.' .*optional"),
        ("public <a> = on, off;", "1: the punctuation of 'on,' .*alternatives"),
        ("public <a> = (1 - 3);", "1: the punctuation of '-' .*range"),
        ("public <a> = (1-3);", "1: the punctuation of '1-3' .*range"),
        ("public <a> = go : now;", "1: the punctuation of ':'"),
        ("public <a> = x | \nx <a> y;", "2: the recursion of <a> is not finite-state"),
        ("public <a> = x <b> | z;\n<b> = <b> y | <a>;", "2: the recursion of <a> is not"),
        ("public <a> = x <b>; <b> = <b>;", "1: no sentence"),
        ("public <a> = " + "(" * 5000, " its brackets or rules are nested too deeply"),
        ("public " + DOUBLING, "1: the grammar is too large: <r0>"),
        ("public <a> = (x | y)* x" + " (x | y)" * 40 + ";", "1: the grammar is too large"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_gets_its_file_and_line(tmp_path, monkeypatch, rules, message):
    monkeypatch.setattr("sdcjax.language._compiler.MAX_STEPS", 20_000)
    (tmp_path / "g.jsgf").write_text(rules)
    with pytest.raises(InputError, match=f"g.jsgf:{message}"):
        read_grammar(tmp_path / "g.jsgf")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "ISO8859-1"])
def test_a_file_is_read_as_its_editor_saved_it(tmp_path, encoding):
    text = "#JSGF V1.0 ISO8859-1;\r\ngrammar g;\r\npublic <a> = café; // x\r\n"
    (tmp_path / "g.jsgf").write_bytes(text.encode(encoding))
    grammar = read_grammar(tmp_path / "g.jsgf")
    assert grammar.words[2:] == ("café",) and np.all(grammar.bigram == 0)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("/1/ (a | b | c) | /2/ d", {"a": 1 / 9, "d": 2 / 3}),
        ("/1/ go a | /1/ go (b | c) | /2/ d", {"go a": 1 / 4, "go b": 1 / 8, "d": 1 / 2}),
        ("(/9/ please | /1/ <NULL>) (a | b)", {"please a": 0.45, "a": 0.05}),
        ("/3/ (/1/ a | /4/ b) | /1/ 0..9 | /5/ <VOID>", {"a": 0.15, "nine": 0.025}),
        ("/1/ a | /1/ a | /2/ b", {"a": 0.5}),
    ],
)
def test_a_weight_is_that_of_its_whole_alternative(rule, expected):
    found = {
        " ".join(k): math.exp(v)
        for k, v in sentences(parse_grammar(f"public <s> = {rule};")).items()
    }
    assert {text: found[text] for text in expected} == pytest.approx(expected, abs=1e-5)


def test_a_tag_may_open_a_brace_and_a_rule_s_name_have_any_mark():
    grammar = parse_grammar(r"public <x=y;z> = red {a{b\}};")
    assert (grammar.words[2:], grammar.slots[2]) == (("red",), ("a{b}",))


@pytest.mark.parametrize(
    ("named", "saved", "word"),
    [
        ("GB2312", "gb2312", "小写"),
        ("JIS", "iso2022_jp", "はい"),
        ("ISO8859-1", "latin-1", "café"),
        ("ISO8859-1", "utf-8", "café"),
        ("UTF-16", "utf-8", "café"),
        ("zlib", "utf-8", "café"),
    ],
)
def test_the_header_names_the_encoding(tmp_path, named, saved, word):
    (tmp_path / "g").write_bytes(f"#JSGF V1.0 {named};\npublic <a> = {word};".encode(saved))
    assert read_grammar(tmp_path / "g").words[2:] == (word,)


@pytest.mark.parametrize(
    ("main", "expected"),
    [
        ("import <x.one.any>; public <s> = <any> | <own>; <own> = mine;", {"a", "a go", "mine"}),
        ("import <x.one.*>; import <two.*>; public <s> = <one.any> <two.any>;", {"a b", "a go b"}),
        ("import <two.*>; public <s> = <any>; <any> = mine;", {"mine"}),
        ("public <s> = <two.any>;", {"b"}),
        (
            "import <x.one.*>; import <two.*>; public <s> = <any>;",
            "main.gram:1: <any> is in .* and",
        ),
        ("import <x.one.own>; public <s> = a;", "main.gram:1: .*one.gram has no public rule <own>"),
        ("import <two.*>; public <s> = <broken>;", "two.jsgf:2: the recursion"),
        ("import <../two.any>; public <s> = a;", "main.gram:1: expected <grammar.rule>"),
    ],
)
def test_imports(tmp_path, main, expected):
    (
        (tmp_path / "x").mkdir(),
        (path := tmp_path / "main.gram").write_text(main + "public <go> = <VOID>;"),
    )
    (tmp_path / "go.gram").write_text("import <x.one.any>; public <go> = go;")
    (tmp_path / "x/one.gram").write_text(
        "grammar x.one; import <go.go>; public <any> = <own> [<go>]; <own> = a;"
    )
    (tmp_path / "two.jsgf").write_text("public <any> = b;\npublic <broken> = a <broken> b | c;")
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read_grammar(path)
    else:
        assert {" ".join(said) for said in sentences(read_grammar(path))} == expected


def test_ranges_in_steps_are_counted_before_they_are_spelled_out(monkeypatch):
    spelled = []
    monkeypatch.setattr(
        _compiler, "numbers", lambda *given: spelled.append(given) or _compiler.Chain([])
    )
    ranges = "|".join(f"({low}..999999999,100003)" for low in range(30))
    with pytest.raises(InputError, match="too large"):
        parse_grammar(f"public <a> = {ranges};")
    assert len(spelled) < 6


def readings(rules, text):
    """The rule and the matches of each way in which a grammar allows `text`."""
    grammar, paths = parse_grammar(rules), [(0,)]
    for word in [*text.split(), "</s>"]:
        pairs = grammar.bigram_pairs
        paths = [
            (*path, new)
            for path in paths
            for new in pairs[pairs[:, 0] == grammar.histories[path[-1]], 1]
            if grammar.words[new] == word
        ]
    tables = grammar.words, grammar.slots, grammar.roles
    return {
        (
            grammar.roles[path[1]].rule,
            *(
                f"{m.name}={m.value!r}"
                for m in matches(*([x[n] for n in path[1:-1]] for x in tables))
            ),
        )
        for path in paths
    }


@pytest.mark.parametrize(
    ("rules", "text", "expected"),
    [
        ("public <a> = ((x | y) {t})+;", "x y x", [("a", "t='x'", "t='y'", "t='x'")]),
        ("public <a> = ((x | y)+) {t};", "x y x", [("a", "t='x y x'")]),
        ("public <a> = ([x] y) {t} ([x] y) {t};", "y x y", [("a", "t='y'", "t='x y'")]),
        ("public <a> = ((/2/ x | /1/ y) {t})+;", "y y", [("a", "t='y'", "t='y'")]),
        ("public <a> = (x {in} y {in}) {out};", "x y", [("a", "out='x y'", "in='x'", "in='y'")]),
        ("public <a> = [x] {t} y;", "y", [("a",)]),
        ("public <a> = x {t} [<a>];", "x x", [("a", "t='x'", "t='x'")]),
        ("public <a> = go <b>; public <b> = x {t};", "go x", [("a", "t='x'")]),
        ("public <a> = go on; public <b> = go off;", "go off", [("b",)]),
        ("public <a> = (-9..2000) {n};", "a thousand and one", [("a", "n=1001")]),
        ("public <a> = (-9..9) {n};", "minus two", [("a", "n=-2")]),
        ("public <a> = ((0..9) | max) {n};", "max", [("a", "n='max'")]),
        ("public <a> = (one | two) {n};", "two", [("a", "n='two'")]),
        ("public <a> = ((0..9) (0..9)) {n};", "one two", [("a", "n='one two'")]),
        ("public <a> = ((1..30) {n})+;", "twenty one", [("a", "n=21"), ("a", "n=20", "n=1")]),
    ],
)
def test_a_sentence_has_its_rule_and_each_filling_of_its_tags(rules, text, expected):
    assert readings(rules, text) == set(expected)


def test_some_rules_keep_their_sentences_and_scores():
    grammar = parse_grammar("public <a> = go on; public <b> = go off | stop; public <c> = x;")
    whole, part = sentences(grammar), sentences(grammar.only(["b", "c"]))
    assert part == {said: score for said, score in whole.items() if said != ("go", "on")}
    with pytest.raises(InputError, match="no public rule <d>: it has a, b, c"):
        grammar.only(["d"])
