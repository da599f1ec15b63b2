"""Reports: one HTML file that works offline."""

from rankmesh.report.compose import write_report

__all__ = ["write_report"]
