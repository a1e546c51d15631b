<additional>
        <tlLogic id="C" programID="abrupt" type="static" offset="0"><phase duration="25" state="GgrrGGgr"/><phase duration="25" state="rrgGGrGG"/><phase duration="25" state="rrgGGrGr"/><phase duration="4" state="rrrrrrrr" next="0"/><phase duration="25" state="Grrrrrrr"/></tlLogic>
        <inductionLoop id="loop" lane="A_B1_1" pos="20" period="60" file="loop.out.xml"/>
        <laneAreaDetector id="area" lane="A_C_1" pos="0" endPos="50" period="60" file="area.out.xml"/>
        <edgeData id="edges" file="edges.out.xml"/>
        <include href="bus line.xml"/>
        </additional>