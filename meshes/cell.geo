// A living cell with a nucleus that nothing enters.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1, 0.7};
Disk(2) = {-0.3, 0, 0, 0.25};
BooleanDifference(3) = { Surface{1}; Delete; } { Surface{2}; Delete; };

Physical Surface("cytoplasm") = {3};
Physical Curve("membranes") = {Abs(Boundary { Surface{3}; })};
Mesh.MeshSizeMax = 0.025;
