"""Our classes are named in checkpoints and on the wire without regard to their files."""

import importlib
import pkgutil
import subprocess
import sys
import zlib
from collections import Counter
from pathlib import Path

import agents
import rankmesh
from agents import definitions
from agents.messages import KINDS, Envelope
from agents.saving import load, save


def built_in_classes():
    for module in pkgutil.walk_packages(agents.__path__, "agents."):
        importlib.import_module(module.name)
    return [cls for cls in definitions._ORDER if definitions.is_built_in(cls)]


def test_a_kind_is_numbered_as_the_manual_says():
    assert Envelope.kind_number == zlib.crc32(b"rankmesh.Envelope(number,rank,content)")


def test_no_two_of_our_classes_have_the_same_name_and_fields():
    """The order of their imports would tell them apart, and it differs between processes. Rename one."""
    names = Counter(map(definitions.full_name, built_in_classes()))
    assert len(names) > 50 and [name for name, count in names.items() if count > 1] == []


def test_a_checkpoint_names_no_module_of_ours():
    state = [rankmesh.Letter(*range(len(rankmesh.Letter._fields))), rankmesh.SKIP, Envelope(1, 2, None)]
    assert "agents" not in repr(save(state))
    assert repr(load(save(state))) == repr(state)


def test_the_public_decoder_knows_every_kind():
    program = "import rankmesh.wire; from agents.messages import KINDS; print(*KINDS)"
    known = subprocess.check_output([sys.executable, "-c", program], cwd=Path(agents.__file__).parents[1]).split()
    assert [cls for cls in built_in_classes() if cls in KINDS.values() and b"%d" % cls.kind_number not in known] == []
