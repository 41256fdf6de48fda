import json

import pytest
from oracle import fleet

import hdmap_gym as hg

PROBLEM = fleet(1e-4, (0.5, 0.6, 2), (0.95, 0.7, 2.5))
TEXTS = {
    "toml": "beta = 1e-4\n"
    '[[vehicles]]\nname = "L"\narrival = 0.5\nquality = 0.6\ncost = 2\n'
    '[[vehicles]]\nname = "H"\narrival = 0.95\nquality = 0.7\ncost = 2.5\n',
    "yaml": "beta: 1e-4\nvehicles:\n"
    "- name: L\n  arrival: 0.5\n  quality: 0.6\n  cost: 2\n"
    "- name: H\n  arrival: 0.95\n  quality: 0.7\n  cost: 2.5\n",
    "json": json.dumps(PROBLEM.to_dict(), indent=1),
}
SAVINGS = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "no-break spaces": lambda text: (
        text.replace(" ", "\xa0").encode() if "=" in text else text.encode()
    ),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "quoted": lambda text: text.replace("0.95", '"0.95"').encode(),
    "capitals": lambda text: text.replace("beta", "Beta").replace("cost", "COST").encode(),
}


@pytest.fixture
def load(tmp_path):
    def load(kind, content):
        path = tmp_path / f"fleet.{kind}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return hg.load_problem(path)

    return load


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("kind", TEXTS)
def test_however_it_was_saved(load, kind, saving):
    assert load(kind, SAVINGS[saving](TEXTS[kind])) == PROBLEM


@pytest.mark.parametrize("kind", TEXTS)
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.95", "50", r"vehicles\[1\]\.arrival"),
        ("0.95", '"nan"', r"vehicles\[1\]\.arrival"),
        ("0.95", "true", r"vehicles\[1\]\.arrival"),
        ("2.5", "-2.5", r"vehicles\[1\]\.cost"),
        ("quality", "qualty", "unknown key 'qualty'; did you mean 'quality'"),
        ("quality", "arrival", "duplicate key.*arrival"),
        ("quality", "Arrival", "duplicate key 'Arrival'"),
        ("H", "L", "duplicate name"),
    ],
)
def test_a_fault_names_its_field(load, kind, old, new, message):
    with pytest.raises(ValueError, match=f"fleet.{kind}: .*{message}"):
        load(kind, TEXTS[kind].replace(old, new))


@pytest.mark.parametrize("kind", TEXTS)
@pytest.mark.parametrize("name", ["four-types", "rush-hour"])
def test_saving_and_loading(tmp_path, kind, name):
    path = tmp_path / f"saved.{kind}"
    hg.scenario(name).save(path)
    assert hg.load_problem(path) == hg.scenario(name)
    with pytest.raises(FileExistsError):
        PROBLEM.save(path)


def test_yaml_keeps_names_as_text(load):
    text = TEXTS["yaml"].replace("name: L", "name: no").replace("name: H", "name: 010")
    assert load("yaml", text).names == ("no", "010")


BOMB = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{level + 1}: &a{level + 1} [{', '.join([f'*a{level}'] * 9)}]\n" for level in range(12)
)


@pytest.mark.parametrize(
    ("kind", "text", "message"),
    [
        ("yaml", BOMB, "aliases expand"),
        ("yaml", "beta: !!python/object/apply:print [1]", "tag"),
        ("yaml", "[" * 5000, "nest"),
        ("json", "[" * 100_000, "nested"),
        ("json", '{"format_version": 99}', "format_version"),
        ("toml", "", "empty"),
        ("ini", "beta = 1", "must end in"),
    ],
    ids=lambda value: value[:20],
)
def test_files_that_are_refused(load, kind, text, message):
    with pytest.raises(ValueError, match=message):
        load(kind, text)


def test_a_file_past_the_size_limit(tmp_path):
    with (tmp_path / "huge.json").open("wb") as file:
        file.truncate(100_000_001)
    with pytest.raises(ValueError, match="100 MB"):
        hg.load_problem(tmp_path / "huge.json")


@pytest.mark.parametrize(
    ("beta", "types", "message"),
    [
        (0, [(0.5, 0.5, 1)], "beta"),
        (1.5, [(0.5, 0.5, 1)], "beta"),
        (0.1, [], "vehicles"),
        (0.1, [(0.5, 0.5, 1)] * 2001, "2,000"),
        (0.1, [(0, 0.5, 1), (0.5, 0, 1)], "no type can ever update"),
        (0.1, [((0.1, 0.2), 0.5, 1)], "needs `traffic`"),
    ],
)
def test_limits(beta, types, message):
    with pytest.raises(ValueError, match=message):
        fleet(beta, *types)
