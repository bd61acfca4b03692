% Writes the files beside it: one channel [3 users, 5 subbands, 4 ports] among other variables.
[u, s, a] = ndgrid(1:3, 1:5, 1:4);
H = 100*u + 10*s + a - 0.5i*u;
for k = 1:3
  cells{k} = squeeze(H(k, :, :)).';
  ue(k).H = squeeze(H(k, :, :));
end
out.deep.H = H;
out.rows = ["ab"; "cd"];
note = "two\n# name: H\n# type: matrix";
flag = true; range = 1:5; bytes = int8([1 2; 3 4]); gain = single(2); none = [];
mixed = {1, "a"; [1 2], {}}; thin = sparse([1 0; 0 2]); unit = eye(2);
clear u s a k
save_header_format_string("# Created by Octave");
save -v7 octave_v7.mat
save -hdf5 octave_hdf5.h5
gzip("octave_hdf5.h5"); delete("octave_hdf5.h5");
handle = @(t) t + gain;
save -text octave_text.mat
