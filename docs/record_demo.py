"""Runs the demo, and records its page as the README's picture. It needs Chromium: run `make recording`."""

import asyncio
import io
import subprocess
import sys
from pathlib import Path

from PIL import Image

from xorcast.lab.players._browser import browser

OUT = Path(__file__).with_name("plots") / "demo.gif"
FRAMES_PER_S = 4
# The seconds that each scene is recorded for, and the button that is pressed before it.
SCENES = (7, None), (12, "Stop Site 4"), (11, "Start Site 4")
SETTLE_S = 25


async def record(url: str) -> list[Image.Image]:
    loop, frames = asyncio.get_running_loop(), []
    async with browser() as open_page:
        page = await open_page(url, width=960, height=800)
        await page.wait_for_selector("iframe", timeout=120_000)
        await asyncio.sleep(SETTLE_S)
        for length_s, button in SCENES:
            if button:
                await page.get_by_label(button).click()
            for _ in range(length_s * FRAMES_PER_S):
                next_at_s = loop.time() + 1 / FRAMES_PER_S
                frames.append(Image.open(io.BytesIO(await page.screenshot())).convert("RGB"))
                await asyncio.sleep(next_at_s - loop.time())
    return frames


def main() -> None:
    command = [sys.executable, "-P", "-m", "xorcast.cli", "demo", "--port=0"]
    # With no screen in its environment, the demo opens no window.
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env={}) as demo:
        try:
            url = next(line.split()[1] for line in demo.stderr or () if line.startswith("Open "))
            frames = asyncio.run(record(url))
        finally:
            demo.terminate()
    palette = frames[len(frames) // 2].quantize(128)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(OUT, save_all=True, append_images=rest, duration=1000 // FRAMES_PER_S, loop=0, optimize=True)


if __name__ == "__main__":
    main()
