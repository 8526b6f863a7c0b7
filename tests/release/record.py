"""Record what a release offers, in the folder that is named after its commit.

Add the release to `RELEASES` in studies.py. Then run this with that commit's code on the path:

    PYTHONPATH=CHECKOUT python tests/release/record.py COMMIT
"""

import json
import sys
from pathlib import Path

import interface
import studies

HERE = Path(__file__).parent


def write(path, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def columns_of_earlier_releases(release, name):
    releases = list(studies.RELEASES)
    paths = [HERE / earlier / "numbers" / name for earlier in releases[: releases.index(release)]]
    return {column for path in paths if path.exists() for column in json.loads(path.read_bytes())}


def record(release):
    write(HERE / release / "interface.json", interface.signatures())
    write(HERE / release / "errors.json", interface.error_bases())
    for study in studies.RELEASES[release]:
        if study == studies.RUN_AFRESH:
            continue
        name = studies.file_name(study)
        held = columns_of_earlier_releases(release, name)
        added = {key: column for key, column in studies.run(study).items() if key not in held}
        if added:
            write(HERE / release / "numbers" / name, added)


if __name__ == "__main__":
    record(sys.argv[1])
