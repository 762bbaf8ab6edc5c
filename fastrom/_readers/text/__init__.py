"""Tables of numbers in text files, as people, spreadsheets and solvers write them.

`table.read_table` turns a file into a `Table` of numbers. It first has `heading` study the first
lines, for the names of the columns and the start of the data, with `separators` for the delimiter
and the decimal mark. `lines` decodes the file and parses its lines.

`columns` is the reader: it decides what the columns of a `Table` mean. `tecplot` is a reader too,
which makes a `Table` of each zone and hands it to `columns`.
"""
