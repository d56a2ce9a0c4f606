// Every kernel, with the loop that runs it. Both launchers and the tests read this list.
//   points      looks at no neighbour through a face, so it ignores walls
//   neighbours  respects walls
//   stencil     respects walls, and is built for 2-D and for 3-D
//   faces       is a stencil in the three parts that site.h describes
//   blurred     is handed the local mean of its `source`
//   lines       is a tridiagonal system along an axis
//   scalar      is called for one pixel of one channel at a time, and reads where it likes
//   blocks      is handed the pixels of a block of the survey
//   halving     reads a grid twice as fine
//   network     is a stage of the learned method, run tile by tile
//   squares     is a stage whose filters are applied to squares of 2 x 2 pixels
#pragma once
#include "compat.h"
#include "constraints.h"
#include "filters.h"
#include "learned.h"
#include "modulators.h"
#include "operators.h"
#include "repair.h"
#include "sensor.h"
#include "series.h"
#include "steppers.h"
#include "survey.h"
#include "tensors.h"
#include "variational.h"

#define GD_KERNELS(ENTRY)              \
    ENTRY(faces, Ccad)                 \
    ENTRY(faces, TotalVariation)       \
    ENTRY(faces, PeronaMalik)          \
    ENTRY(stencil, PixelDiffusivity)   \
    ENTRY(stencil, Heat)               \
    ENTRY(stencil, Directed)           \
    ENTRY(stencil, SpeckleDiffusivity) \
    ENTRY(stencil, GradientProducts)   \
    ENTRY(points, FilterAxis)          \
    ENTRY(points, DiffusionTensor)     \
    ENTRY(stencil, TensorDiffusion)    \
    ENTRY(stencil, FluxAscent)         \
    ENTRY(stencil, ImageDescent)       \
    ENTRY(stencil, DualityGap)         \
    ENTRY(stencil, BendAscent)         \
    ENTRY(stencil, SlopeDescent)       \
    ENTRY(stencil, ChambolleStep)      \
    ENTRY(faces, AxisDiffusion)        \
    ENTRY(stencil, SobelResidual)      \
    ENTRY(stencil, GradientWeight)     \
    ENTRY(blurred, Equalize)           \
    ENTRY(blurred, InverseCurvature)   \
    ENTRY(blurred, LocalMean)          \
    ENTRY(points, Speckle)             \
    ENTRY(points, Nonstandard)         \
    ENTRY(points, Grow)                \
    ENTRY(points, ResidualWork)        \
    ENTRY(points, FillWithMean)        \
    ENTRY(neighbours, SmoothAxis)      \
    ENTRY(points, FindImpulses)        \
    ENTRY(points, Fill)                \
    ENTRY(points, Mix)                 \
    ENTRY(points, Combine)             \
    ENTRY(points, Curve)               \
    ENTRY(points, CurveAndMix)         \
    ENTRY(points, Advance)             \
    ENTRY(points, StopTest)            \
    ENTRY(lines, AdiSweep)             \
    ENTRY(lines, AosSweep)             \
    ENTRY(lines, Tridiagonal)          \
    ENTRY(points, Precision)           \
    ENTRY(scalar, MeasureBlocks)       \
    ENTRY(scalar, Enlarge)             \
    ENTRY(scalar, Warp)                \
    ENTRY(blocks, BlockSpectra)        \
    ENTRY(halving, Halve)              \
    ENTRY(network, GreyStage)          \
    ENTRY(network, ColourStage)        \
    ENTRY(squares, FastGreyStage)      \
    ENTRY(squares, FastColourStage)    \
    ENTRY(squares, BestGreyStage)      \
    ENTRY(squares, BestColourStage)
