"""Tables from delimited text, workbooks, arrays and frames, whether wide or long."""
