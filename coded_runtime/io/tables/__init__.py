"""Tables as people write them: delimited text and workbooks."""
