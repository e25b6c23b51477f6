"""Calls the test's tools with three Python clients, none of them configured."""

import os
import ssl
import urllib.request

import openai
import requests

print("requests", requests.post("https://shop.test/docs/a", json={"a": 1}, timeout=60).text)

strict = ssl.create_default_context()
strict.verify_flags |= ssl.VERIFY_X509_STRICT
print("urllib", urllib.request.urlopen("https://shop.test/docs/a", context=strict).read().decode())

print("key", os.environ["OPENAI_API_KEY"])
stream = openai.OpenAI().chat.completions.create(model="m", messages=[], stream=True)
for chunk in stream:
    print("openai", chunk.choices[0].delta.content)
    # The tool sends the next chunk only once it has heard of this one.
    requests.get("https://shop.test/next", timeout=60)
