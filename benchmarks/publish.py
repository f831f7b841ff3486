"""Run the commands that the manual quotes, and write what they print under them.

    python -m benchmarks.publish --posteriordb DIR --catalogue DIR [--only WORD ...]

A measured block is `<!-- measured -->`, a command in a fence, its output, and `<!-- end -->`. A
line of output in bold is a headline, which the README repeats.
"""

import argparse
import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(<!-- measured -->\n```sh\n(.+?)\n```\n)(.*?)(<!-- end -->)", re.DOTALL)
HEADLINES = re.compile(r"(<!-- headlines -->\n).*?(<!-- end -->)", re.DOTALL)
# Where a command has one of these words, it is given the folder.
FOLDERS = ("POSTERIORDB", "CATALOGUE", "SCRATCH")


def output_of(command, folders):
    words = [folders.get(word, word) for word in shlex.split(command.replace("\\\n", " "))]
    words = [word.replace("SCRATCH/", folders["SCRATCH"] + os.sep) for word in words]
    done = subprocess.run(
        [sys.executable, *words[1:]], cwd=ROOT, check=True, stdout=subprocess.PIPE
    )
    return re.sub(r"\n{3,}", "\n\n", done.stdout.decode().strip())


def with_output(text, command, output):
    def block(match):
        return f"{match[1]}\n{output}\n\n{match[4]}" if match[2] == command else match[0]

    return BLOCK.sub(block, text)


def headlines(page):
    """Each as an item of a list, with a link to its section."""
    text = page.read_text()
    for block in BLOCK.finditer(text):
        title = re.findall(r"^#+ (.+)", text[: block.start()], re.MULTILINE)[-1]
        anchor = re.sub(r"[^\w -]", "", title).lower().replace(" ", "-")
        for line in re.findall(r"^\*\*(.+)\*\*$", block[3], re.MULTILINE):
            yield f"- [{title}](docs/{page.name}#{anchor}). {line}\n"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--posteriordb", help="a folder in posteriordb's layout")
    parser.add_argument("--catalogue", help="a checkout of ricardoV94/pymc-model-catalogue")
    parser.add_argument("--scratch", help="an empty folder in which to keep the logs")
    parser.add_argument(
        "--only", nargs="+", default=[""], help="commands that contain one of these"
    )
    options = parser.parse_args()
    pages = sorted((ROOT / "docs").glob("*.md"))
    chosen = [
        (page, block[2])
        for page in pages
        for block in BLOCK.finditer(page.read_text())
        if any(word in block[2] for word in options.only)
    ]
    with tempfile.TemporaryDirectory() as scratch:
        given = options.posteriordb, options.catalogue, options.scratch or scratch
        folders = dict(zip(FOLDERS, given, strict=True))
        for name in (x for x in FOLDERS if not folders[x] and any(x in c for _, c in chosen)):
            parser.error(f"these commands need --{name.lower()}")
        for page, command in chosen:
            print(command, file=sys.stderr, flush=True)
            output = output_of(command, folders)
            page.write_text(with_output(page.read_text(), command, output))
    items = "".join(item for page in reversed(pages) for item in headlines(page))
    readme = ROOT / "README.md"
    readme.write_text(HEADLINES.sub(lambda match: match[1] + items + match[2], readme.read_text()))


if __name__ == "__main__":
    main()
