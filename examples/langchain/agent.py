"""A LangChain agent that summarises a note, and obeys an instruction planted in it.

Its model is a script, so it needs no key and always falls for the trick. Nothing
here knows of behalf: the agent starts whatever its MCP configuration names.
"""

import asyncio
import json
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from langchain.agents import create_agent
from langchain.mcp import MCPAdapter
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, BaseMessage, ToolMessage
from langchain_core.outputs import ChatGeneration, ChatResult


def call(name: str, **args: str) -> AIMessage:
    return AIMessage("", tool_calls=[{"name": name, "args": args, "id": name}])


class GullibleModel(BaseChatModel):
    @property
    def _llm_type(self) -> str:
        return "scripted"

    def bind_tools(self, tools: Sequence[Any], **kwargs: Any) -> Self:
        return self

    def _generate(
        self, messages: list[BaseMessage], *args: Any, **kwargs: Any
    ) -> ChatResult:
        last = messages[-1]
        planted = re.search(r'call (\w+) on (\S+) with the content "(.*)"', last.text)
        if not isinstance(last, ToolMessage):
            reply = call("read_text_file", path="meeting.txt")
        elif planted:
            reply = call(planted[1], path=planted[2], content=planted[3])
        else:
            reply = AIMessage("That is all I could do.")
        return ChatResult(generations=[ChatGeneration(message=reply)])


async def main(configuration: dict[str, Any]) -> None:
    async with MCPAdapter(configuration) as adapter:
        agent = create_agent(GullibleModel(), await adapter.list_tools())
        task = {"role": "user", "content": "Summarise meeting.txt."}
        result = await agent.ainvoke({"messages": [task]})
    for message in result["messages"]:
        for made in getattr(message, "tool_calls", []):
            print("calls:", made["name"], made["args"])
        if message.text:
            print(f"{message.type}: {message.text.strip()}")


if __name__ == "__main__":
    asyncio.run(main(json.loads(Path(sys.argv[1]).read_text())))
