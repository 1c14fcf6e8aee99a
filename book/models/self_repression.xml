<?xml version="1.0" encoding="UTF-8"?>
<!-- The gene of self_repression.yaml, as other programs would have it. The promoter's two states
     are species like the protein, and each law counts molecules in a cell of size 100. -->
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="self_repression" substanceUnits="item" extentUnits="item">
    <listOfFunctionDefinitions>
      <functionDefinition id="hill">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <lambda>
            <bvar><ci>x</ci></bvar>
            <bvar><ci>half</ci></bvar>
            <apply>
              <divide/>
              <apply><power/><ci>x</ci><cn>2</cn></apply>
              <apply>
                <plus/>
                <apply><power/><ci>half</ci><cn>2</cn></apply>
                <apply><power/><ci>x</ci><cn>2</cn></apply>
              </apply>
            </apply>
          </lambda>
        </math>
      </functionDefinition>
    </listOfFunctionDefinitions>
    <listOfCompartments>
      <compartment id="cell" size="100" spatialDimensions="3" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="off" name="silent promoter" compartment="cell" initialAmount="1"
               hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="on" name="active promoter" compartment="cell" initialAmount="0"
               hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="P" name="protein" compartment="cell" initialConcentration="0.2"
               hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="leak" value="0.2" constant="true"/>
      <parameter id="b" value="2" constant="true"/>
      <parameter id="d" value="1" constant="true"/>
      <parameter id="k_on" value="0.5" constant="true"/>
      <parameter id="k_off" value="2" constant="true"/>
      <parameter id="K" value="1" constant="true"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="synthesis" reversible="false">
        <listOfProducts>
          <speciesReference species="P" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="off"/>
          <modifierSpeciesReference species="on"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci>cell</ci>
              <apply>
                <plus/>
                <apply><times/><ci>leak</ci><ci>off</ci></apply>
                <apply><times/><ci>b</ci><ci>on</ci></apply>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="decay" reversible="false">
        <listOfReactants>
          <speciesReference species="P" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>cell</ci><ci>d</ci><ci>P</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="switching" reversible="true">
        <listOfReactants>
          <speciesReference species="off" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="on" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="P"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <minus/>
              <apply><times/><ci>k_on</ci><ci>off</ci></apply>
              <apply>
                <times/>
                <ci>k_off</ci>
                <ci>on</ci>
                <apply><ci>hill</ci><ci>P</ci><ci>K</ci></apply>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
