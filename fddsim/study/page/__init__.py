"""The HTML report of a run or a sweep: one file that works offline."""

from fddsim.study.page.writing import write_page

__all__ = ["write_page"]
