<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <SourceToIsocenterDistance>200</SourceToIsocenterDistance>
    <SourceToDetectorDistance>330</SourceToDetectorDistance>
  <Projection>
    <GantryAngle>0</GantryAngle>
    <Matrix>
                     -330                   0                   0                   0
                        0                -330                   0                   0
                        0                   0                   1                -200
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>70</GantryAngle>
    <Matrix>
        -112.866647297471                   0     310.09856485935                   0
                        0                -330                   0                   0
        0.939692620785908                   0   0.342020143325669                -200
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>155</GantryAngle>
    <Matrix>
         299.081569722094                   0    139.464026374431                   0
                        0                -330                   0                   0
        0.422618261740699                   0   -0.90630778703665                -200
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>260</GantryAngle>
    <Matrix>
          57.303898630087                   0   -324.986558494029                   0
                        0                -330                   0                   0
       -0.984807753012208                   0   -0.17364817766693                -200
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
