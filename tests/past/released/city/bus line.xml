<additional><vType id="bus" vClass="bus"/><route id="line" edges="s_C C_D D_se"/>
        <vehicle id="bus" type="bus" route="line" depart="3630"/></additional>