<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <SourceToIsocenterDistance>120</SourceToIsocenterDistance>
    <SourceToDetectorDistance>200</SourceToDetectorDistance>
    <RadiusCylindricalDetector>200</RadiusCylindricalDetector>
  <Projection>
    <GantryAngle>0</GantryAngle>
    <SourceOffsetX>3</SourceOffsetX>
    <SourceOffsetY>1</SourceOffsetY>
    <ProjectionOffsetX>14</ProjectionOffsetX>
    <ProjectionOffsetY>-3</ProjectionOffsetY>
    <Matrix>
                     -200                   0                 -11                1920
                        0                -200                   4                -280
                        0                   0                   1                -120
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>70</GantryAngle>
    <SourceOffsetX>3.3</SourceOffsetX>
    <SourceOffsetY>1.1</SourceOffsetY>
    <ProjectionOffsetX>15.4</ProjectionOffsetX>
    <ProjectionOffsetY>-3.3</ProjectionOffsetY>
    <Matrix>
        -79.7743093766433                   0    183.800080422941                2112
           4.134647531458                -200    1.50488863063294                -308
        0.939692620785908                   0   0.342020143325669                -120
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>155</GantryAngle>
    <SourceOffsetX>3.6</SourceOffsetX>
    <SourceOffsetY>1.2</SourceOffsetY>
    <ProjectionOffsetX>16.8</ProjectionOffsetX>
    <ProjectionOffsetY>-3.6</ProjectionOffsetY>
    <Matrix>
         175.682996352353                   0    96.4869151370237                2304
         2.02856765635536                -200   -4.35027737777592                -336
        0.422618261740699                   0   -0.90630778703665                -120
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>260</GantryAngle>
    <SourceOffsetX>3.9</SourceOffsetX>
    <SourceOffsetY>1.3</SourceOffsetY>
    <ProjectionOffsetX>18.2</ProjectionOffsetX>
    <ProjectionOffsetY>-3.9</ProjectionOffsetY>
    <Matrix>
         48.8123864014606                   0   -194.478381661804                2496
        -5.12100031566348                -200  -0.902970523868038                -364
       -0.984807753012208                   0   -0.17364817766693                -120
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
