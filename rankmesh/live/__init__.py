"""`--listen`: a live page and Prometheus metrics, served while a run or a watch goes on."""
