<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="model" substanceUnits="item" volumeUnits="dimensionless" extentUnits="item">
    <annotation>
      <model xmlns="urn:switchlib:model:1">{&quot;model&quot;: {&quot;reactions&quot;: [&quot;G0 -&gt; G0 + A; b0&quot;, &quot;G1 -&gt; G1 + A; b1&quot;, &quot;2 A -&gt; ; d&quot;, &quot;G0 -&gt; G1; lambda_plus&quot;, &quot;G1 -&gt; G0; lambda_minus&quot;], &quot;environments&quot;: [&quot;G0&quot;, &quot;G1&quot;], &quot;parameters&quot;: {&quot;b0&quot;: 0.667, &quot;b1&quot;: 4.048, &quot;d&quot;: 2.0, &quot;lambda_plus&quot;: 1.0, &quot;lambda_minus&quot;: 1.0}, &quot;omega&quot;: 150.0, &quot;definitions&quot;: {}}, &quot;counts&quot;: [150], &quot;environment0&quot;: 1}</model>
    </annotation>
    <listOfCompartments>
      <compartment id="cell" spatialDimensions="3" size="150" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="A" name="A" compartment="cell" initialAmount="150" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="G0" name="G0" compartment="cell" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="G1" name="G1" compartment="cell" initialAmount="1" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="b0" name="b0" value="0.667" constant="true"/>
      <parameter id="b1" name="b1" value="4.048" constant="true"/>
      <parameter id="d" name="d" value="2" constant="true"/>
      <parameter id="lambda_plus" name="lambda_plus" value="1" constant="true"/>
      <parameter id="lambda_minus" name="lambda_minus" value="1" constant="true"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="reaction1" reversible="false">
        <listOfReactants>
          <speciesReference species="G0" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="A" stoichiometry="1" constant="true"/>
          <speciesReference species="G0" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> G0 </ci>
              <ci> b0 </ci>
              <ci> cell </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="reaction2" reversible="false">
        <listOfReactants>
          <speciesReference species="G1" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="A" stoichiometry="1" constant="true"/>
          <speciesReference species="G1" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> G1 </ci>
              <ci> b1 </ci>
              <ci> cell </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="reaction3" reversible="false">
        <listOfReactants>
          <speciesReference species="A" stoichiometry="2" constant="true"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <divide/>
              <apply>
                <times/>
                <cn> 0.5 </cn>
                <ci> A </ci>
                <ci> d </ci>
                <apply>
                  <minus/>
                  <ci> A </ci>
                  <cn type="integer"> 1 </cn>
                </apply>
              </apply>
              <ci> cell </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="reaction4" reversible="false">
        <listOfReactants>
          <speciesReference species="G0" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="G1" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> G0 </ci>
              <ci> lambda_plus </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="reaction5" reversible="false">
        <listOfReactants>
          <speciesReference species="G1" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="G0" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> G1 </ci>
              <ci> lambda_minus </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
