"""From bytes to labelled readings. What is ambiguous is refused, with the key to set.

formats       tells a file's format by its content, and reads it. Start here
table         what a reader is told, and what it returns
text          bytes -> text
cells         text -> numbers, with `units`
times/        text -> times, local clocks that change, and the grid that polls lie on
labels        the labels along an axis, and what headings say
metric_types  whether a name stands for a counter or a gauge
tables/       delimited text, workbooks, arrays and frames, whether wide or long
exports/      what monitoring systems write
graphs        edge lists, GraphML and GML
live/         standard input, MQTT's payloads and Prometheus
"""
