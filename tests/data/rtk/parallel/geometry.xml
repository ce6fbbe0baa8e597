<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <SourceToIsocenterDistance>200</SourceToIsocenterDistance>
  <Projection>
    <GantryAngle>0</GantryAngle>
    <ProjectionOffsetX>3</ProjectionOffsetX>
    <ProjectionOffsetY>-2</ProjectionOffsetY>
    <Matrix>
                        1                   0                   0                  -3
                        0                   1                   0                   2
                        0                   0                   0                   1
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>70</GantryAngle>
    <ProjectionOffsetX>3.3</ProjectionOffsetX>
    <ProjectionOffsetY>-2.2</ProjectionOffsetY>
    <Matrix>
        0.342020143325669                   0  -0.939692620785908                -3.3
                        0                   1                   0                 2.2
                        0                   0                   0                   1
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>155</GantryAngle>
    <ProjectionOffsetX>3.6</ProjectionOffsetX>
    <ProjectionOffsetY>-2.4</ProjectionOffsetY>
    <Matrix>
        -0.90630778703665                   0  -0.422618261740699                -3.6
                        0                   1                   0                 2.4
                        0                   0                   0                   1
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>260</GantryAngle>
    <ProjectionOffsetX>3.9</ProjectionOffsetX>
    <ProjectionOffsetY>-2.6</ProjectionOffsetY>
    <Matrix>
        -0.17364817766693                   0   0.984807753012208                -3.9
                        0                   1                   0                 2.6
                        0                   0                   0                   1
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
