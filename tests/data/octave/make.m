% Writes the files beside it: octave make.m. tests/harness/files/test_formats.py knows their values.
save_header_format_string("# Created by Octave");
y = reshape(1:24, 2, 3, 4) * (1 - 0.5j);
table = single([1 2 3; 4 NaN -Inf]);
span = 1:4:13;
found = find([0 1 1]);
counts = int16([1 -2; 3 4]);
mask = [true false true];
empty = [];
note = "# name: y";
notes = {1, "two"};
capture = struct("y", y, "inner", struct("index_base", 1), "label", "roof");
list = struct("a", {1, 2});
last = 2 + 3j;
names = {"y", "table", "span", "found", "counts", "mask", "empty", "note", "notes", "capture", "list", "last"};
save("-text", "text.mat", names{:});
save("-hdf5", "hdf5.mat", names{:});
save("-v7", "v7.mat", names{:});
save("-binary", "binary.mat", "last");
