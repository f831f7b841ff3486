from benchmarks import publish

PAGE = """## Speed, of two

<!-- measured -->
```sh
python -m first
```

old

<!-- end -->

<!-- measured -->
```sh
python -m second
```
<!-- end -->
"""


def test_output_replaces_its_own_block_and_gives_the_headline(tmp_path):
    text = publish.with_output(PAGE, "python -m first", "| a |\n\n**Twice as fast.**")
    assert text == PAGE.replace("old", "| a |\n\n**Twice as fast.**")
    (page := tmp_path / "page.md").write_text(text)
    assert list(publish.headlines(page)) == [
        "- [Speed, of two](docs/page.md#speed-of-two). Twice as fast.\n"
    ]


def test_every_measured_block_of_the_manual_has_its_output():
    pages = (publish.ROOT / "docs").glob("*.md")
    blocks = [block for page in pages for block in publish.BLOCK.finditer(page.read_text())]
    assert blocks and all(block[3].strip() for block in blocks)
