"""The window of `render_mode="human"`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


class Window:
    """It opens at the first picture. A copy or a pickle of it is closed."""

    def __init__(self, frames_per_second: float) -> None:
        self._frames_per_second = frames_per_second
        self._image: Any = None

    def show(self, pixels: NDArray[np.uint8]) -> None:
        from matplotlib import pyplot

        if self._image is None:
            figure = pyplot.figure(figsize=(pixels.shape[1] / 100, pixels.shape[0] / 100))
            axes = figure.add_axes((0, 0, 1, 1))
            axes.set_axis_off()
            self._image = axes.imshow(pixels)
            if figure.canvas.required_interactive_framework:
                figure.show()
        self._image.set_data(pixels)
        canvas = self._image.figure.canvas
        if canvas.required_interactive_framework:  # There is none without a screen.
            canvas.draw_idle()
            canvas.start_event_loop(1 / self._frames_per_second)

    def close(self) -> None:
        if self._image is not None:
            from matplotlib import pyplot

            pyplot.close(self._image.figure)
            self._image = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Window, (self._frames_per_second,)
