"""Keeps `import agents.agent` and `agents.codec` working in an installed copy. The public name is `rankmesh.wire`."""

import sys

from agents import agent, codec, messages

sys.modules.update({"agents.agent": agent, "agents.codec": codec, "agents.messages": messages})
