// A block of sandstone, crossed by a gravel-filled borehole and a bed of shale.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1.5, 1, 0.7};
Cylinder(2) = {0, 0.5, 0.5, 1.2, 0, 0, 0.06};
Box(3) = {0.2, 0.1, 0.15, 1.1, 0.8, 0.12};
BooleanFragments{ Volume{1}; Delete; }{ Volume{2, 3}; Delete; }
rest[] = Volume{:};
rest[] -= {2, 3};
Physical Volume("sandstone") = {rest[]};
Physical Volume("gravel") = {2};
Physical Volume("shale") = {3};
Mesh.MeshSizeMax = 0.02;
