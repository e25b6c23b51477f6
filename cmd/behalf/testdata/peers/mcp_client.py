"""Uses the server of an MCP configuration, or a URL, with the official SDK."""

import asyncio
import json
import sys
from pathlib import Path

from mcp import Client, StdioServerParameters


async def main(target, calls):
    async with Client(target) as client:
        print("tools:", *sorted(t.name for t in (await client.list_tools()).tools))
        for name, arguments in zip(calls[::2], calls[1::2], strict=True):
            result = await client.call_tool(name, json.loads(arguments))
            print(name, "failed:" if result.is_error else "gave:", result.content[0].text)


target = sys.argv[1]
if target.endswith(".json"):
    (server,) = json.loads(Path(target).read_text())["mcpServers"].values()
    target = StdioServerParameters(**server)
asyncio.run(main(target, sys.argv[2:]))
