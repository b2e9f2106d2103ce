import json
import os
import tracemalloc
from typing import Annotated, Literal

import pytest
from msgspec import Meta, Struct

from nfvpermit import InputError
from nfvpermit._common.documents import check_version, read_json, read_toml
from nfvpermit._common.schema import NonNegative, Problem, convert, salvage
from nfvpermit._common.text import printable, read_text, write_text
from nfvpermit.cli._output import show_json


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_encoding_and_line_end_gives_the_same_values(tmp_path, encoding, newline):
    path = tmp_path / "file"
    path.write_bytes(f'a = 1{newline}b = "e\u0301"{newline}'.encode(encoding))
    assert read_toml(path) == {"a": 1, "b": "é"}
    path.write_bytes(f'{{"a": 1,{newline}"b": "é"}}'.encode(encoding))
    assert read_json(path) == {"a": 1, "b": "é"}


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (read_toml, "a = 1\nb = 2,5\n", "line 2"),
        (read_toml, "a\u00a0= 1\n", "no-break space"),
        (read_toml, "a = “x”\n", "curly quote"),
        (read_toml, "```toml\na = 1\n```\n", "code fence"),
        (read_toml, "a = " + "[" * 5000, "nested deeper"),
        (read_json, '{"a": 1,}', "a comma after the last item"),
        (read_json, '{"a": 1, "a": 2}', "key 'a' has two different values"),
        (read_json, "[" * 100 + "]" * 100, "nested deeper"),
        (read_json, "[" * 100_000, "nested deeper"),
        (read_json, "1" * 10_000, "thousands of digits"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else None,
)
def test_a_broken_document_names_its_cause(tmp_path, reader, text, message):
    (path := tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match=message):
        reader(path)


def test_an_endless_file_is_refused_at_the_limit():
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read_text("/dev/zero", max_bytes=2**20)


def test_a_later_format_asks_for_an_upgrade():
    with pytest.raises(InputError, match=r"format 2.*upgrade nfvpermit"):
        check_version({"version": 2}, "f", newest=1, kind="config")


class Port(Struct, forbid_unknown_fields=True):
    name: str
    rate: NonNegative = 0.0
    queues: Annotated[int, Meta(ge=1)] = 1
    direction: Literal["rx", "tx"] = "rx"


def test_every_mistake_is_listed_with_its_place():
    ports = [{"rate": "2", "queue": 1}, {"name": "b", "rate": float("nan"), "direction": "RX"}]
    with pytest.raises(InputError) as refusal:
        convert({"a b": ports}, dict[str, list[Port]], "f")
    assert refusal.value.problems == (
        "f: ['a b'][0].queue: unknown key; did you mean 'queues'?",
        "f: ['a b'][0].name: missing; give text in quotes",
        "f: ['a b'][0].rate: '2' must be a number; remove the quotes",
        "f: ['a b'][1].rate: nan must be a finite number",
        "f: ['a b'][1].direction: 'RX' is not known; did you mean 'rx'?",
    )


def test_a_later_problem_keeps_the_index_that_the_file_has():
    data = {"port": [3, {"name": "a"}, {}, {"name": "b"}]}
    ports, mistakes = salvage(data, dict[str, list[Port]])
    assert [port.name for port in ports["port"]] == ["a", "b"]
    later = Problem(("port", 1, "name"), "port[0] has it too")
    assert mistakes.locate(later) == Problem(("port", 3, "name"), "port[1] has it too")


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "x = {{ {} = 1 }}"])
@pytest.mark.parametrize("part", ["a", ' "a" ', "'#'"])
def test_a_long_dotted_key_is_refused_in_little_memory(tmp_path, form, part):
    (path := tmp_path / "file").write_text(form.format(".".join([part] * 8000)))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="nested deeper"):
            read_toml(path)
        assert tracemalloc.get_traced_memory()[1] < 4 * 2**20
    finally:
        tracemalloc.stop()


def test_dots_in_text_and_comments_are_no_key(tmp_path):
    dots = "a." * 200
    (path := tmp_path / "file").write_text(f'# {dots}\na = "\\"{dots}"\nb = """\n"{dots}"""')
    assert read_toml(path) == {"a": f'"{dots}', "b": f'"{dots}'}


def test_a_lone_surrogate_is_spelt_out(tmp_path, capfd):
    with pytest.raises(InputError, match="unknown key"):
        convert({"name": "a", "\ud800": 1, "direction": "\ud800"}, Port, "f")
    show_json({"\ud800": [Port("é\udfff")]})
    assert json.loads(capfd.readouterr().out)["\\ud800"][0]["name"] == "é\\udfff"
    write_text(tmp_path / "file", "\ud800")
    assert (tmp_path / "file").read_text() == "\\ud800"


def test_a_whole_number_may_have_a_point():
    assert convert({"name": "a", "queues": 2.0}, Port, "f") == Port("a", queues=2)


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path, monkeypatch):
    (path := tmp_path / "state").write_text("old")

    def disk_full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        write_text(path, "new")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_text_cannot_steer_a_terminal():
    assert printable("a\x1b[2J\né") == "a\\x1b[2J\\né"
