// A section of rock, 2 m by 1 m, crossed by a network of fractures.
SetFactory("OpenCASCADE");
length = 2;
height = 1;
aperture = 0.012;

// The two ends of each fracture: x, y, x, y.
ends[] = {
  -0.10, 0.28, 0.95, 0.62,
  -0.10, 0.86, 0.72, 0.70,
   0.40, 0.95, 0.66, 0.10,
   0.50, 0.16, 1.42, 0.36,
   0.76, 0.44, 1.20, 0.92,
   0.98, 0.83, 1.78, 0.62,
   1.16, 0.08, 1.56, 0.86,
   1.34, 0.56, 2.10, 0.24,
   1.62, 0.10, 1.90, 0.52,
   1.66, 0.92, 1.92, 0.78,
   0.12, 0.08, 0.40, 0.22
};
count = #ends[] / 4;

For i In {0:count - 1}
  x = ends[4*i];
  y = ends[4*i + 1];
  dx = ends[4*i + 2] - x;
  dy = ends[4*i + 3] - y;
  Rectangle(i + 1) = {x, y - aperture/2, 0, Hypot(dx, dy), aperture};
  Rotate {{0, 0, 1}, {x, y, 0}, Atan2(dy, dx)} { Surface{i + 1}; }
EndFor
network[] = BooleanUnion { Surface{1}; Delete; } { Surface{2:count}; Delete; };

Rectangle(100) = {0, 0, 0, length, height};
fractures[] = BooleanIntersection { Surface{network[]}; Delete; } { Surface{100}; };
rock[] = BooleanFragments { Surface{100}; Delete; } { Surface{fractures[]}; Delete; };
rock[] -= fractures[];

gap = 1e-6;
Physical Surface("rock") = {rock[]};
Physical Surface("fracture") = {fractures[]};
Physical Curve("inlet") = Curve In BoundingBox {-gap, -gap, -gap, gap, height + gap, gap};
Physical Curve("outlet") =
  Curve In BoundingBox {length - gap, -gap, -gap, length + gap, height + gap, gap};

// The steep fronts lie along the fractures, so the cells are smallest there.
Field[1] = Distance;
Field[1].CurvesList = {Abs(Boundary { Surface{fractures[]}; })};
Field[1].Sampling = 100;
Field[2] = Threshold;
Field[2].InField = 1;
Field[2].SizeMin = 0.008;
Field[2].SizeMax = 0.02;
Field[2].DistMin = 0.01;
Field[2].DistMax = 0.12;
Background Field = 2;
Mesh.MeshSizeExtendFromBoundary = 0;
